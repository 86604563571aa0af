"""The quick rule for the integrals of `genexp_rate`. One pass over the data serves both hypotheses."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._engine.gate import materialize
from jaxbf._engine.precision import EPSILON
from jaxbf._engine.sums import FEW_TERMS, batch_max, leading_sum
from jaxbf._families.genexp_rate import Lifetimes
from jaxbf._numerics.chebyshev import Panels, series_at
from jaxbf._numerics.elementary import exp, log, one_minus_exp
from jaxbf._numerics.maps import Integral
from jaxbf._numerics.quick_rule import QuickRule, even_nodes, right_reach, summed
from jaxbf._numerics.special import GAMMA_TAIL_ERROR, LOG_2PI, log_gamma_tail, stirling_remainder

# To the left of this log rate, the sum over the data is linear in it.
_LINEAR = -40.0
_BEND = 3.0


def _closeness(a: Array, z: Array) -> tuple[Array, Array]:
    """Return a measure from 0 to 1 of how near z lies to a + 1, and the value of that measure at z = 0.

    The smaller incomplete gamma function is about the lower one for z below a + 1, and the upper one above it.
    """
    unit = 3 * jnp.sqrt(a + 1)
    return unit / (abs(z - a - 1) + unit), unit / (a + 1 + unit)


def gamma_tail_table(a: Array, rule: QuickRule) -> Array:
    """Return Chebyshev series in `_closeness` for the lower and the upper incomplete gamma function.

    Each function is scaled and divided by the closeness, so that a short series fits it.
    """
    least, is_upper = _closeness(a, jnp.zeros(()))[1], np.array([False, True])
    constant = 0.5 * (log(a) - LOG_2PI) - stirling_remainder(a)

    def tails(x: Array) -> Integral:
        closeness = jnp.where(is_upper, x, least + (1 - least) * x)
        z = a + 1 + jnp.where(is_upper, 1, -1) * 3 * jnp.sqrt(a + 1) * (1 / closeness - 1)
        value = exp(log_gamma_tail(a, z, jnp.asarray(is_upper)) + constant) / closeness
        return Integral(value, 0.1 * GAMMA_TAIL_ERROR * value)

    return Panels(0.0, 1.0, 1, round(0.7 * rule.depth)).tabulate(tails)[:, 0]


def quick_rate_integrals(data: Lifetimes, b: Array, table: Array, rule: QuickRule) -> Integral:
    """Return the log marginals for a shape below and above 1, relative to that of the exponential distribution."""
    n = data.weight.sum()
    a, (u, weights) = b * n, _nodes(b * n, -(data.weight * data.log_x).sum() / n, rule)
    near = jnp.maximum(u, _LINEAR)
    rate = materialize(exp(near))

    def minus_log_cdf(x: Array, weight: Array) -> Array:
        # One log of a product of a few factors is cheaper than a log of each. It underflows only for extreme data.
        factors = jnp.where(weight > 0, one_minus_exp(-rate[:, None] * x, rule.is_rough), 1).reshape(
            len(u), -1, FEW_TERMS
        )
        return -rule.log(materialize(factors.prod(axis=-1))).sum(axis=-1)

    z_near = b * leading_sum(minus_log_cdf, (data.x, data.weight), batch_max(n))
    z = materialize(z_near + a * (near - u))
    is_upper, (closeness, least) = z > a + 1, materialize(_closeness(a, z))
    place = jnp.where(is_upper, closeness, (closeness - least) * (1 / (1 - least)))
    series = series_at([jnp.where(is_upper, upper, lower) for lower, upper in table.T[:-1]], 2 * place - 1)
    tail = materialize(weights * closeness * series * rule.exp(a * (1 + u - rate)))
    both = materialize(weights * rule.exp(a * (near - rate - log(z * (1 / a))) + z_near))
    found = [summed(jnp.where(is_upper == above, tail, both - tail), rule) for above in (False, True)]
    value, error = map(jnp.stack, zip(*found, strict=True))
    # Where the shape is huge z is tiny, and has lost digits to the rounding of the factors.
    total, lost = (materialize(terms).sum() for terms in (both, both * a / z))
    rounding = 4 * a * (rule.epsilon + EPSILON * (8 + lost / total))
    # The logs of products are wrong for weighted (moment-matched) data, and where the products underflow.
    is_plain = (data.weight * (1 - data.weight) == 0).all() & (data.smallest > 1e-40)
    error = jnp.where(is_plain, error, jnp.inf)
    return Integral(value, error + rounding + (table[:, -1] / table[:, 0]).max())


def _nodes(a: Array, dispersion: Array, rule: QuickRule) -> tuple[Array, Array]:
    """Return nodes in the log rate and their weights.

    They cover both the best fit and 0, the exponential distribution's log rate, and a power-law tail to the left.

    ``dispersion`` is the log of the arithmetic over the geometric mean, from which the best fit is guessed.
    """
    shape = (3 - dispersion + jnp.sqrt((dispersion - 3) ** 2 + 24 * dispersion)) / (12 * dispersion)
    fitted, error = materialize((log(1.28 * shape * lax.rsqrt(0.64 + shape)), jnp.sqrt(0.7 + 1 / shape)))
    reach, (t, weights) = right_reach(a, rule), even_nodes(rule.order)
    high = jnp.maximum(fitted + jnp.minimum(error, 2) * reach, 1.1 * reach) + 0.1
    low = jnp.minimum(fitted - 0.8 * jnp.minimum(error, 2) * reach, -0.8 * reach)
    unit = lax.rsqrt(a)
    tail = 3 * jnp.expm1(jnp.minimum(rule.depth / (a - 1), 600))
    growth = materialize(jnp.log1p(tail / unit) * np.exp(-_BEND * (1 + t)))
    low, high, stretch = materialize((low, high, unit * exp(growth)))
    half = (high - low) / 2
    return materialize((high + half * (t - 1) - (stretch - unit), weights * (half + _BEND * growth * stretch)))
