"""The special functions behind the classical tests, as fixed rules.

JAX's own versions lack derivatives or are wrong for some arguments. These take NumPy or JAX arrays, so a
report needs no compilation for them.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp

from jaxbf._engine.precision import namespace
from jaxbf._numerics.maps import DEPTH, unit_nodes
from jaxbf._numerics.rules import gauss_laguerre

_LAGUERRE_ORDER = 96
_HERMITE_ORDER = 256


def normal_two_sided(z: Any) -> Any:
    """Return P(|Z| > |z|)."""
    erfc: Any = jax.lax.erfc if namespace(z) is jnp else math.erfc
    return erfc(abs(z) / math.sqrt(2))


def f_tails(statistic: Any, top: Any, bottom: Any) -> tuple[Any, Any]:
    """Return P(F < statistic) and P(F > statistic) for one statistic and these degrees of freedom."""
    xp = namespace(statistic, top, bottom)
    rule, a, b = gauss_laguerre(_LAGUERRE_ORDER), top / 2, bottom / 2
    mode, log_f = xp.log(a / b), xp.log(xp.clip(statistic, 1e-300, 1e300))

    def log_density(shift: Any) -> Any:
        """Return the log density of log F, up to a constant. It is concave, and 0 at its mode."""
        near = xp.log1p(a / (a + b) * xp.expm1(xp.clip(shift, -1, 1)))
        far = xp.logaddexp(0, mode + shift) - xp.logaddexp(0, mode)
        return a * shift - (a + b) * xp.where(abs(shift) < 1, near, far)

    def tail(start: Any, side: Any) -> Any:
        share = xp.exp(-xp.logaddexp(0, -mode - start))
        rate = abs(a - (a + b) * share) + 4 * xp.sqrt((a + b) * share * (1 - share) + 1e-300)
        return xp.exp(rule.log_weights + log_density(start + side * rule.nodes / rate)).sum() / rate

    above = log_f > 0
    outer = tail(log_f, xp.where(above, 1.0, -1.0)) / (tail(0.0, 1.0) + tail(0.0, -1.0))
    return xp.where(above, 1 - outer, outer), xp.where(above, outer, 1 - outer)


def hypergeometric(c: Any, p: Any) -> Any:
    """Return p·₂F₁(1, 2; c; 1 − p) for vectors c > 1 and 0 < p <= 1, from Euler's integral in the logit."""
    xp = namespace(c, p)
    points, weights = (part[:_HERMITE_ORDER] for part in unit_nodes(_HERMITE_ORDER))
    c, p = c[:, None], p[:, None]
    start = -xp.log(c) - DEPTH
    length = xp.log(1 / p + 1) + DEPTH / (c - 1) - start
    v = start + length * points
    rest = -xp.logaddexp(0, v)
    log_terms = v + c * rest + xp.log(p) - 2 * xp.log(p + (1 - p) * xp.exp(rest))
    return ((c - 1) * length * weights * xp.exp(log_terms)).sum(axis=1)
