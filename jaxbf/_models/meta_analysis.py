"""Is the mean effect of several studies below, at or above zero?"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._engine.settings import EPSILON, namespace
from jaxbf._engine.sums import long_sum
from jaxbf._families import intervals
from jaxbf._numerics.elementary import exp, log
from jaxbf._numerics.rules import DEPTH
from jaxbf._numerics.special import LOG_2PI, f_tails, log_normal_survival, normal_two_sided
from jaxbf._numerics.trapezoid import integrate_peak
from jaxbf._protocol.data_kinds import StudyEffects
from jaxbf._protocol.mathematics import Marginals
from jaxbf._protocol.model import Model
from jaxbf._protocol.reporting import ClassicalTest, Decisions, Estimate, side_of_zero
from jaxbf._protocol.sample import Sample

# This far above the data's scale in log τ², the log integrand is a straight line to every digit.
_STRAIGHT = 80.0


class Studies(NamedTuple):
    """The effects less their inverse-variance ``mean``, and their variances, all in ``unit``. Padding has no weight."""

    residual: Array
    variance: Array
    weight: Array
    mean: Array
    unit: Array


@dataclass(frozen=True)
class MetaAnalysis(Model):
    """A random-effects meta-analysis of `Effects`. H1: μ < 0. H2: μ = 0. H3: μ > 0.

    The K effects are N(μ, v_i + τ²). The prior is flat in μ and Π (v_i + τ²)^(−1/K) in τ², and the default fraction is
    2/K.

    >>> import jaxbf
    >>> studies = jaxbf.Effects([1.182, 0.657, -0.193, 0.246], se=[0.293, 0.245, 0.413, 0.088])
    >>> jaxbf.afbf(jaxbf.MetaAnalysis(), studies).posterior().round(2)
    array([0.07, 0.19, 0.74])

    References:
        van Aert & Mulder (2022), for the prior on τ².
    """

    title = "Mean effect in a random-effects meta-analysis"
    group_range = (1, 1)
    diverges_if_constant = "never"
    union = (0, 2)
    data_kind = StudyEffects()
    order, study_order = 192, 96

    def hypotheses(self, names: Sequence[str]) -> tuple[str, ...]:
        return tuple(f"the mean effect is {side}0" for side in ("below ", "", "above "))

    def smallest_count(self, n: Any) -> Any:
        return 1

    def why_too_few(self, n: Any) -> str | None:
        if n[0] >= 2:
            return None
        return "One study says nothing about how the effects vary; give at least two studies, or test it with Fitted."

    def statistics(self, sample: Sample) -> Studies:
        y, weight = sample.values[0], 1.0 * sample.mask[0]
        unit = lax.stop_gradient(jnp.where(sample.mask[0], sample.se[0], np.inf).min())
        variance, first = jnp.where(sample.mask[0], sample.se[0] / unit, 1) ** 2, lax.stop_gradient(y[0])
        offset = (weight / variance) @ (y - first) / (weight / variance).sum()
        return Studies((y - first - offset) / unit, variance, weight, (first + offset) / unit, unit)

    def adjusted_marginals(self, statistics: Studies, b: Array, order: int) -> Marginals:
        (below, at, above), error, _ = self.log_marginals(statistics._replace(mean=0 * statistics.mean), b, order)
        half = jnp.logaddexp(below, above) - np.log(2)
        return Marginals(jnp.stack([half, at, half]), jnp.full(3, error.max()))

    def log_marginals(self, statistics: Studies, b: Array, order: int) -> Marginals:
        """Integrate over u = log τ², given which the mean is normal. The three hypotheses each place their nodes."""
        residual, variance, weight, mean, _ = statistics
        count, side = weight.sum(), np.array([[1.0], [0.0], [-1.0]])
        low, high = lax.stop_gradient((-log(count) - 1, log((variance + 2 * residual**2).max() + 2 * mean**2) + 2))
        decay = (b * count - abs(side)) / 2

        def log_integrand(w: Array) -> tuple[Array, float]:
            # The map turns both exponential tails, however slow, into double-exponential ones.
            left, right = exp(low - w), exp(w - high)
            u = jnp.minimum(stretched := w - left + right, high + _STRAIGHT)
            spread = exp(u)[None]

            def terms(study: tuple[Array, ...]) -> Array:
                y, v, own = study
                precision = own / (v + spread)
                return jnp.concatenate([precision, precision * y, precision * y * y, own * log(v + spread)], axis=-3)

            total, first, second, logs = long_sum(terms, (residual, variance, weight), 3)
            z = (mean + first / total) * jnp.sqrt(b * total)
            given = jnp.where(side == 0, -0.5 * z * z, log_normal_survival(side * z) + 0.5 * (LOG_2PI - log(b * total)))
            fit = -0.5 * b * (logs + second - first * first / total)
            return given + fit + u - logs / count - decay * (stretched - u) + log(1 + left + right), 0.0

        last = lax.stop_gradient(high + log(2 * _STRAIGHT + (DEPTH + 4) / decay[:, 0]))
        log_m, error = integrate_peak(log_integrand, low - log(DEPTH + 8 + 0 * low), last, order)
        size = b * (weight @ (residual**2 / variance) + count * (1 + abs(high)))
        return Marginals(
            log_m, error + lax.stop_gradient(4 * EPSILON * (16 + abs(log_m) + jnp.minimum(size, 1e3 * count)))
        )

    def classical_tests(self, statistics: Studies) -> dict[str, ClassicalTest]:
        (residual, variance, weight, mean, _), xp = statistics, namespace(statistics)
        precision, freedom = weight / variance, weight.sum() - 1
        q = precision @ residual**2
        spread = xp.maximum(q - freedom, 0) / (precision.sum() - precision @ precision / precision.sum())
        precision = weight / (variance + spread)
        z = precision @ (mean + residual) / xp.sqrt(precision.sum())
        return {
            "z_test": ClassicalTest(z, normal_two_sided(z)).named("DerSimonian and Laird's test", "z"),
            "q_test": ClassicalTest(q, f_tails(q / freedom, freedom, 1e12)[1]).named(
                "Cochran's test of τ = 0", "Q", freedom
            ),
        }

    def decisions(self, test: str | None, hypotheses: int) -> Decisions:
        return Decisions() if test == "q_test" else super().decisions(test, hypotheses)

    def estimates(self, statistics: Studies, names: Sequence[str], data: Any) -> list[Estimate]:
        from scipy import special

        y, v = (part[statistics.weight > 0] for part in statistics[:2])

        def given(u: float) -> tuple[float, float, float]:
            """Return the log posterior density of u = log τ², and the mean's posterior mean and variance there."""
            precision = 1 / (v + np.exp(u))
            total = precision.sum()
            centre, logs = precision @ y / total, np.log(precision).sum()
            return (logs - precision @ (y - centre) ** 2 - np.log(total)) / 2 + logs / len(y) + u, centre, 1 / total

        start = np.linspace(-np.log(len(y)) - 24, np.log((v + y * y).max()) + 48, 96)
        u, weights = intervals.posterior_grid(lambda points: np.array([given(u)[0] for u in points]), start, 64)
        _, centres, variances = np.transpose(list(map(given, u)))

        def quantiles(sd: np.ndarray) -> Any:
            best = weights.argmax()
            found = intervals.mixture_quantiles(
                weights, lambda x: special.ndtr((x - centres) / sd), centres[best], sd[best]
            )
            return statistics.unit * (statistics.mean + found)

        tau = statistics.unit * np.exp(intervals.grid_quantiles(u, weights) / 2)
        found = [quantiles(np.sqrt(variances)), tau, quantiles(np.sqrt(variances + np.exp(u)))]
        return intervals.named(["mean effect", "τ, the SD of the true effects", "true effect in a new study"], found)

    def plotted(self, statistics: Any, names: Sequence[str], data: Any, estimates: list[Estimate]) -> list[Estimate]:
        return estimates[::2]

    def null_value(self, groups: int) -> float | None:
        return 0.0

    def has_orderings(self) -> bool:
        return True

    def runs_by_default(self, method: str) -> bool:
        return method != "jzs"

    def true_hypothesis(self, family: str, parameters: dict[str, Any]) -> int | None:
        return side_of_zero(parameters["mean"][0]) if family == "RandomEffects" else None
