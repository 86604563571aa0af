"""Is the correlation of two normal variables below, at or above rho0?"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._arguments import check_points
from jaxbf._engine.settings import EPSILON, is_traced, namespace
from jaxbf._errors import InputError
from jaxbf._families import intervals
from jaxbf._families.frequentist import student_test
from jaxbf._families.moments import CrossProducts, MatchedColumns
from jaxbf._numerics.chebyshev import Panels
from jaxbf._numerics.elementary import arcsinh, exp, log, log_cosh
from jaxbf._numerics.rules import DEPTH
from jaxbf._numerics.trapezoid import integrate_half_lines
from jaxbf._protocol.capabilities import ConventionalPrior, TabulatedMarginals, Tabulation
from jaxbf._protocol.mathematics import Marginals
from jaxbf._protocol.reporting import ClassicalTest, Estimate, side_of_zero
from jaxbf._protocol.summaries import CorrelationSummary

# A correlation this close to ±1 is perfect up to rounding.
_PERFECT = 1e-14


class FisherZ(NamedTuple):
    """The number of pairs, atanh r with its rounding error, and whether |r| = 1."""

    n: Any
    z: Any
    error: Any
    is_perfect: Any


@dataclass(frozen=True)
class Correlation(MatchedColumns, ConventionalPrior, TabulatedMarginals):
    """Pairs from a bivariate normal distribution. H1: ρ < rho0. H2: ρ = rho0. H3: ρ > rho0.

    The data are two columns ``[x, y]``, or a `CorrelationSummary`. The prior is 1/(σ1 σ2) with a uniform ρ, and the
    default fraction 3/n. `jzs` gives Jeffreys's factor, which takes that uniform prior as it is.

    >>> import jaxbf
    >>> x, y = [1, 2, 3, 4, 5, 6, 7, 8], [2.1, 1.7, 3.9, 3.2, 5.8, 4.9, 7.4, 6.6]
    >>> jaxbf.afbf(jaxbf.Correlation(), [x, y]).posterior().round(2)
    array([0.  , 0.01, 0.99])

    References:
        Jeffreys (1961); Ly, Verhagen & Wagenmakers (2016).
    """

    rho0: Any = 0.0

    title = "Correlation of two normal variables"
    group_range = (2, 2)
    smallest_size = 3
    union = (0, 2)
    summary_type = CorrelationSummary
    study_order = 64

    def __post_init__(self) -> None:
        if not is_traced(self.rho0) and (abs(check_points(self.rho0, "rho0")) >= 1).any():
            raise InputError(f"rho0 is {self.rho0}; give a correlation strictly between -1 and 1.")

    def hypotheses(self, names: Sequence[str]) -> tuple[str, ...]:
        return tuple(f"the correlation is {side}{float(self.rho0):.15g}" for side in ("below ", "", "above "))

    def default_count(self, groups: int) -> int:
        return 3

    def smallest_count(self, n: Any) -> Any:
        return 1

    def why_too_few(self, n: Any) -> str | None:
        return f"There are {n[0]:g} pairs, and a correlation needs at least 3; add data." if n[0] < 3 else None

    def from_products(self, found: CrossProducts) -> FisherZ:
        r = found.products[0, 1] * lax.rsqrt(found.products[0, 0] * found.products[1, 1])
        is_perfect = ~(1 - abs(r) > _PERFECT)
        r, n = jnp.where(is_perfect, 0, r), found.n[0]
        return FisherZ(n, jnp.arctanh(r), EPSILON * (8 + n**0.25) / (1 - r * r), is_perfect)

    def summary_statistics(self, summary: CorrelationSummary) -> FisherZ:
        return FisherZ(summary.n[0], z := jnp.arctanh(summary.r[0]), 2 * EPSILON * abs(z), False)

    def why_no_estimate(self, statistics: FisherZ) -> str | None:
        if not statistics.is_perfect:
            return None
        return (
            "The correlation is perfect (|r| = 1): one column is a linear function of the other, so the Bayes factor "
            "is infinite. Check that you chose two different variables."
        )

    def log_marginals(self, statistics: FisherZ, b: Array, order: int) -> Marginals:
        return self._marginals(statistics, b * statistics.n - 1, 1.0, order)

    def adjusted_marginals(self, statistics: FisherZ, b: Array, order: int) -> Marginals:
        return self.log_marginals(statistics._replace(z=jnp.arctanh(self.rho0)), b, order)

    def tabulation(self, n: Any) -> Tabulation:
        return Tabulation(Panels(((-6.0, 6.0, 36),), 8), ("whole", "fbf", "afbf", "jzs"), 1, is_parametric=True)

    def invariants(self, statistics: FisherZ, b: Array) -> list[tuple[Array, ...]]:
        distance = (statistics.z - jnp.arctanh(self.rho0)) * jnp.sqrt(statistics.n)
        return [(jnp.where(statistics.is_perfect | (statistics.error > 1e-10), np.nan, arcsinh(distance)),)]

    def with_invariants(self, n: Any, *point: np.ndarray) -> FisherZ:
        z = namespace(n, self.rho0).arctanh(self.rho0) + np.sinh(*point) / n[0] ** 0.5
        return FisherZ(n[:1], z, np.zeros(len(z)), np.zeros(len(z), bool))

    def jzs_scale(self, groups: int) -> float:
        return 1.0

    def jzs_prior(self, scale: Any) -> str:
        return "a uniform prior" if scale == 1 else f"a stretched beta prior with the width {float(scale):.3g}"

    def jzs_marginals(self, statistics: FisherZ, scale: Any, order: int) -> Marginals:
        # The prior is (1 − ρ²)^(1/scale − 1) on each side, and a unit mass at rho0.
        joint, cut = self._marginals(statistics, statistics.n - 1, 1 / scale, order), jnp.arctanh(self.rho0)
        unit = jnp.full(2, 1 / (1 + 2 * abs(self.rho0) / scale + jnp.sqrt(2 / scale)))
        reach = jnp.full(2, abs(cut) + 1 + (DEPTH + 4) * scale / 2)
        mass, error = integrate_half_lines(lambda z: (-2 / scale * log_cosh(z), 0.0), cut, unit, reach, order)
        prior, error = jnp.insert(mass, 1, 0.0), jnp.insert(error, 1, 0.0)
        return Marginals(jnp.stack([joint.log_m, prior]), jnp.stack([joint.error, error]), joint.divergent)

    def _marginals(self, found: FisherZ, power: Array, weight: Any, order: int) -> Marginals:
        """Return the marginals in z = atanh ρ, for ``power`` = b·n − 1 and a prior (1 − ρ²)^``weight`` on z."""

        def log_integrand(z: Array) -> tuple[Array, Array]:
            value, error = _log_likelihood(z, found.z, power, order)
            return value - 2 * weight * log_cosh(z), error

        cut = jnp.arctanh(self.rho0)
        slope = (power * jnp.tanh(cut - found.z) + 2 * weight * self.rho0) * np.array([-1, 1])
        unit = 1 / (jnp.maximum(slope, 0) + jnp.sqrt(power + 2 * weight))
        reach = jnp.full(2, abs(cut) + abs(found.z) + 1 + (DEPTH + 4) / (power + 2 * weight))
        sides, errors = integrate_half_lines(log_integrand, cut, unit, reach, order)
        at_null, error = _log_likelihood(cut, found.z, power, order)
        log_m, errors = jnp.insert(sides, 1, at_null), jnp.insert(errors, 1, error)
        moved = (found.error + 4 * EPSILON * (abs(cut) + abs(found.z))) * (abs(slope[0]) + jnp.sqrt(power) + 1)
        return Marginals(log_m, errors + lax.stop_gradient(moved + 16 * EPSILON * (8 + abs(log_m))), found.is_perfect)

    def classical_tests(self, statistics: FisherZ) -> dict[str, ClassicalTest]:
        # For rho0 = 0 this is the exact test. For other values it is Kraemer's (1980) approximation.
        xp, freedom = namespace(statistics, self.rho0), statistics.n - 2
        test = student_test(xp.sinh(statistics.z - xp.arctanh(self.rho0)) * freedom**0.5, freedom)
        return {"t_test": test.named("t test of the correlation")}

    def estimates(self, statistics: FisherZ, names: Sequence[str], data: Any) -> list[Estimate]:
        n, centre = map(float, statistics[:2])
        z, terms = centre + np.linspace(-12, 12, 801) / np.sqrt(n + 1), np.arange(200)[:, None]
        # The series is that of the hypergeometric function ₂F₁(½, ½; n − ½; (1 + ρr)/2).
        steps = (terms + 0.5) ** 2 / ((terms + n - 0.5) * (terms + 1)) * (1 + np.tanh(z) * np.tanh(centre)) / 2
        logs = (1.5 - n) * np.log(np.cosh(z - centre)) - 2.5 * np.log(np.cosh(z)) + np.log1p(steps.cumprod(0).sum(0))
        weights = np.maximum(np.exp(logs - logs.max()), 1e-300)
        return intervals.named(["correlation"], [np.tanh(intervals.grid_quantiles(z, weights))])

    def effects(self, statistics: Any, names: Sequence[str], data: Any, estimates: list[Estimate]) -> list[Estimate]:
        half = 1.959963984540054 / np.sqrt(statistics.n - 3)
        observed = np.tanh(statistics.z + np.array([0, -half, half]))
        return [*estimates, *intervals.named(["Pearson's r, with Fisher's interval"], [observed])]

    def null_value(self, groups: int) -> float | None:
        return float(self.rho0)

    def has_orderings(self) -> bool:
        return True

    def runs_by_default(self, method: str) -> bool:
        return method != "jzs"

    def true_hypothesis(self, family: str, parameters: dict[str, Any]) -> int | None:
        if family not in ("Normal", "CorrelatedNormal"):
            return None
        return side_of_zero(parameters.get("correlation", [0.0])[0] - self.rho0)


def _log_likelihood(z: Array, centre: Array, power: Array, order: int) -> tuple[Array, Array]:
    """Return log[(1 − ρ²)^(power/2) ∫ (cosh w − ρr)^(−power) dw] up to a constant, and its error.

    Here ρ = tanh z and r = tanh ``centre``. With sinh(w/2) = √q·sinh v and q = (1 − ρr)/2, what is left to integrate is
    cosh(v)^(1 − 2·power) / √(1 + q·sinh² v), which is even in v and so suits the trapezoid rule.
    """
    count, apart, own = max(order // 6, 8) * 2, log_cosh(z - centre), log_cosh(z)
    q = 0.5 * exp(apart - own - log_cosh(centre))
    depth = jnp.minimum((DEPTH + 12) / (2 * power), 300.0)
    unit, reach = lax.stop_gradient((lax.rsqrt(2 * power + 1), depth + jnp.log1p(jnp.sqrt(-jnp.expm1(-2 * depth)))))
    step = jnp.arcsinh(reach / unit) / (count - 1)
    v = unit * jnp.sinh(step * np.arange(count))
    weights = unit * step * jnp.cosh(step * np.arange(count)) * exp((1 - 2 * power) * log_cosh(v))
    terms = weights * np.r_[0.5, np.ones(count - 1)] * lax.rsqrt(1 + q[..., None] * jnp.sinh(v) ** 2)
    # Beyond the last node the integrand falls exponentially, which matters only near the smallest fraction.
    total, embedded, rest = terms.sum(-1), terms @ (-1.0) ** np.arange(count), terms[..., -1] / (step * reach * power)
    error = 4 * abs(embedded / total) ** 1.4 + rest / total
    return (0.5 - power) * apart - 0.5 * own + log(total), lax.stop_gradient(error)
