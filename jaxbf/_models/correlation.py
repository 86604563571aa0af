"""Is the correlation of two normal variables below, at or above rho0?"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._arguments import check_points
from jaxbf._constraints.statements import Statements, read_statements
from jaxbf._engine.settings import EPSILON, is_traced, namespace
from jaxbf._errors import InputError
from jaxbf._families import intervals
from jaxbf._families.constrained import Constrained
from jaxbf._families.frequentist import student_test
from jaxbf._families.moments import CrossProducts, MatchedColumns
from jaxbf._families.orderings import log_total
from jaxbf._numerics.chebyshev import Panels
from jaxbf._numerics.elementary import arcsinh, exp, log, log_cosh
from jaxbf._numerics.rules import DEPTH, Integral
from jaxbf._numerics.trapezoid import integrate_between, integrate_half_lines
from jaxbf._protocol.capabilities import ConventionalPrior, TabulatedMarginals, Tabulation
from jaxbf._protocol.mathematics import Marginals
from jaxbf._protocol.reporting import ClassicalTest, Estimate, side_of_zero
from jaxbf._protocol.summaries import CorrelationSummary

# A correlation this close to ±1 is perfect up to rounding.
_PERFECT = 1e-14
_OTHER_NAMES = "ρ", "r", "correlation"


class FisherZ(NamedTuple):
    """The number of pairs, atanh r with its rounding error, and whether |r| = 1."""

    n: Any
    z: Any
    error: Any
    is_perfect: Any


@dataclass(frozen=True)
class Correlation(Constrained, MatchedColumns, ConventionalPrior, TabulatedMarginals):
    """Pairs from a bivariate normal distribution. H1: ρ < rho0. H2: ρ = rho0. H3: ρ > rho0.

    The data are two columns ``[x, y]``, or a `CorrelationSummary`. The prior is 1/(σ1 σ2) with a uniform ρ, and the
    default fraction 3/n. `jzs` gives Jeffreys's factor, which takes that uniform prior as it is.

    Args:
        rho0: The value under test, or in its place the constraints.
        constraints: Other hypotheses about ρ, such as ``"rho > 0; rho = 0"`` or ``"-0.1 < rho < 0.1"``.

    >>> import jaxbf
    >>> x, y = [1, 2, 3, 4, 5, 6, 7, 8], [2.1, 1.7, 3.9, 3.2, 5.8, 4.9, 7.4, 6.6]
    >>> jaxbf.afbf(jaxbf.Correlation(), [x, y]).posterior().round(2)
    array([0.  , 0.01, 0.99])

    References:
        Jeffreys (1961); Ly, Verhagen & Wagenmakers (2016).
    """

    rho0: Any = 0.0

    title = "Correlation of two normal variables"
    subject = "the correlation"
    group_range = (2, 2)
    smallest_size = 3
    union = (0, 2)
    summary_type = CorrelationSummary
    study_order = 64

    def __post_init__(self) -> None:
        is_text = isinstance(self.rho0, str | list | tuple) and np.asarray(self.rho0).dtype.kind == "U"
        if is_text and self.constraints is None:
            vars(self).update(constraints=self.rho0, rho0=0.0)
        super().__post_init__()
        if self.constraints is not None:
            statements = read_statements(self.constraints, ("rho",), tuple((name, 0) for name in _OTHER_NAMES))
            rows = statements.rows
            values = -rows[:, 1] / rows[:, 0] + 0.0
            if (abs(values) >= 1).any():
                raise InputError("The constraints must compare rho with values strictly between -1 and 1.")
            # The classical test and the AFBF take the one value that the constraints name.
            rho0 = float(values[0]) if statements.share_a_boundary else 0.0
            if is_traced(self.rho0) or np.any(np.not_equal(self.rho0, 0) & np.not_equal(self.rho0, rho0)):
                raise InputError("The constraints name the values under test; omit rho0.")
            vars(self).update(_statements=statements, rho0=rho0)
        if not is_traced(self.rho0) and (abs(check_points(self.rho0, "rho0")) >= 1).any():
            raise InputError(f"rho0 is {self.rho0}; give a correlation strictly between -1 and 1.")

    def _read(self, names: tuple[str, ...]) -> Statements | None:
        return self._statements

    def stored_parameters(self) -> dict[str, Any]:
        return super().stored_parameters() | ({"constraints": "; ".join(self.constraints)} if self.constraints else {})

    def hypotheses(self, names: Sequence[str]) -> tuple[str, ...]:
        if self._statements is not None:
            return tuple(one.text for one in self._statements)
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
        # The prior is (1 − ρ²)^(1/scale − 1) on a range of values, and a unit mass at a single one.
        joint = self._marginals(statistics, statistics.n - 1, 1 / scale, order)
        prior = self._integrals(lambda z: (0 * z, 0 * z), 0.0, 0.0, 1 / scale, order)
        return Marginals(jnp.stack([joint.log_m, prior[0]]), jnp.stack([joint.error, prior[1]]), joint.divergent)

    def _marginals(self, found: FisherZ, power: Array, weight: Any, order: int) -> Marginals:
        """Return the marginals in z = atanh ρ, for ``power`` = b·n − 1 and a prior (1 − ρ²)^``weight`` on z."""
        log_likelihood = functools.partial(_log_likelihood, centre=found.z, power=power, order=order)
        log_m, errors = self._integrals(log_likelihood, found.z, power, weight, order)
        cuts = jnp.arctanh(jnp.stack(self._regions()[0]))
        slope = abs(power * jnp.tanh(cuts - found.z)).max() + 2 * weight
        moved = (found.error + 4 * EPSILON * (abs(cuts).max() + abs(found.z))) * (slope + jnp.sqrt(power) + 1)
        return Marginals(log_m, errors + lax.stop_gradient(moved + 16 * EPSILON * (8 + abs(log_m))), found.is_perfect)

    def _regions(self) -> tuple[list[Any], list[list[tuple[int, int]]]]:
        """Return the values that cut the range of ρ, and each hypothesis's pieces by the indices of their two ends.

        The ends of the range have the indices −1 and the number of cuts. A single value is both ends of its piece.
        """
        if self._statements is None:
            return [self.rho0], [[(-1, 0)], [(0, 0)], [(0, 1)]]
        pieces = [[one.equal] if len(one.equal) else one.pieces for one in self._statements]
        cuts = sorted({float(-c / a) + 0.0 for own in pieces for rows in own for a, c in rows})

        def ends(rows: np.ndarray, is_point: bool) -> list[tuple[int, int]]:
            places = np.searchsorted(cuts, -rows[:, 1] / rows[:, 0])
            if is_point or not len(rows):
                return [(places[0], places[0])] if is_point else [(-1, 0), (0, len(cuts))]
            return [(places[rows[:, 0] > 0].max(initial=-1), places[rows[:, 0] < 0].min(initial=len(cuts)))]

        own = zip(self._statements, pieces, strict=True)
        return cuts, [[pair for rows in parts for pair in ends(rows, bool(len(one.equal)))] for one, parts in own]

    def _integrals(self, log_likelihood: Any, centre: Any, power: Any, weight: Any, order: int) -> Integral:
        """Return the log integral of the likelihood over each hypothesis, or its log at a single value."""
        values, regions = self._regions()
        cuts, pieces = [jnp.arctanh(value) for value in values], [piece for region in regions for piece in region]

        def log_integrand(z: Array) -> tuple[Array, Array]:
            value, error = log_likelihood(z)
            return value - 2 * weight * log_cosh(z), error

        @functools.cache
        def sides(at: int) -> Integral:
            slope = (power * jnp.tanh(cuts[at] - centre) + 2 * weight * values[at]) * np.array([-1, 1])
            unit = 1 / (jnp.maximum(slope, 0) + jnp.sqrt(jnp.maximum(power + 2 * weight, 1)))
            reach = jnp.full(2, abs(cuts[at]) + abs(centre) + 1 + (DEPTH + 4) / (power + 2 * weight))
            return integrate_half_lines(log_integrand, cuts[at], unit, reach, order)

        def over(low: int, high: int) -> Any:
            if low == high:
                return log_likelihood(cuts[low])
            if low < 0 or high == len(cuts):
                return [part[int(low >= 0)] for part in sides(high if low < 0 else low)]
            return integrate_between(log_integrand, cuts[low], cuts[high], order)

        found = {piece: over(*piece) for piece in dict.fromkeys(pieces)}
        parts = Integral(*map(jnp.stack, zip(*map(found.__getitem__, pieces), strict=True)))
        owners = [at for at, region in enumerate(regions) for _ in region]
        return parts if len(pieces) == len(regions) else log_total(owners, parts, len(regions))

    def tested_equalities(self) -> dict[str, np.ndarray]:
        rows = self._statements.rows
        return {"t_test": rows[:1] / rows[0, 0] if self._statements.share_a_boundary else np.eye(1, 2)}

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
        return self._statements is None or super().has_orderings()

    def runs_by_default(self, method: str) -> bool:
        return super().why_not(method) is None and method != "jzs"

    def true_point(self, family: str, parameters: dict[str, Any]) -> Any:
        return parameters.get("correlation", np.zeros(1))[:1] if family in ("Normal", "CorrelatedNormal") else None

    def true_hypothesis(self, family: str, parameters: dict[str, Any]) -> int | None:
        if self._statements is not None or (point := self.true_point(family, parameters)) is None:
            return super().true_hypothesis(family, parameters)
        return side_of_zero(point[0] - self.rho0)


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
