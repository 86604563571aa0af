"""Logistic, Poisson and Cox regression, which `Regression` gives for a ``family``."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbf._errors import InputError
from jaxbf._families import likelihoods
from jaxbf._families.fit_checks import few_events, no_estimate, refitted, unlike_statistics
from jaxbf._families.frequentist import overdispersion
from jaxbf._families.maximum_likelihood import Columns, Score, error_of, maximised, standardised
from jaxbf._families.normal_approximation import NormalApproximation, NormalFit
from jaxbf._families.student import Coordinates
from jaxbf._inputs.combinations import comparable_combinations, reported_combinations
from jaxbf._inputs.design_matrix import Layout, require_full_rank, without_intercept
from jaxbf._inputs.kinds.rows import RegressionData
from jaxbf._models.regression import Regression
from jaxbf._protocol.model import Model
from jaxbf._protocol.reporting import Estimate
from jaxbf._protocol.sample import Sample


class GeneralizedRegression(NormalApproximation, Regression):  # type: ignore[misc]
    """A regression whose posterior is taken to be normal about the maximum-likelihood estimate.

    Attributes:
        ratio: What the exponential of a coefficient is called.
        separation: What a term does when the likelihood has no maximum.
        score: The log likelihood with its derivatives.
        has_baseline: Whether a baseline hazard takes the place of the intercept.
    """

    ratio: ClassVar[str]
    separation: ClassVar[str]
    score: ClassVar[Callable[..., Score]]
    has_baseline: ClassVar[bool] = False
    summary_type, summary_statistics = None, Model.summary_statistics

    def observed(self, z: Array, sample: Sample) -> Any:
        """Return the data as `score` takes them."""
        raise NotImplementedError

    def events(self, sample: Sample) -> float:
        """Return the number of events that the estimates rest on."""
        raise NotImplementedError

    def dispersion(self, sample: Sample, predictor: np.ndarray) -> str | None:
        """Return the evidence, if any, that the responses vary more than the model allows at this linear predictor."""
        return None

    def columns(self, sample: Sample) -> Columns:
        return standardised(sample, self._layout.means, self.has_baseline)

    def statistics(self, sample: Sample) -> NormalFit:  # type: ignore[override]
        columns, means = self.columns(sample), self._layout.means.shape[1] * (not self.has_baseline)
        found = maximised(self.score, len(columns.z), data := self.observed(columns.z, sample))
        basis, constant = columns.basis, 1.0 * (np.arange(len(columns.z)) < means)
        coordinates = Coordinates(getattr(data, "level", 0.0), constant, basis @ found.estimate, basis @ found.root)
        return NormalFit(coordinates, error_of(found, columns), found.diverges, basis @ found.step * columns.spread)

    def require_fit(self, data: Sequence[Any], covariates: Sequence[Any]) -> None:
        require_full_rank(self._layout.with_intercept or self._layout, None, covariates)

    def why_no_estimate(self, statistics: NormalFit) -> str | None:
        return no_estimate(self._layout.terms, statistics.drift, self.separation) if statistics.diverges else None

    def classical_statements(self) -> dict[str, np.ndarray]:
        return {"wald_test": found["f_test"]} if (found := super().classical_statements()) else {}

    def effects(self, statistics: Any, names: Sequence[str], data: Any, estimates: list[Estimate]) -> list[Estimate]:
        rows = reported_combinations(self._layout, data)
        return self._ratios(statistics, rows.contrasts | rows.slopes) or estimates

    def plotted(self, statistics: Any, names: Sequence[str], data: Any, estimates: list[Estimate]) -> list[Estimate]:
        return self._ratios(statistics, comparable_combinations(self._layout, data)) or estimates

    def null_value(self, groups: int) -> float | None:
        return 1.0 if self._layout.terms else 0.0

    def _ratios(self, statistics: NormalFit, rows: dict[str, np.ndarray]) -> list[Estimate]:
        def named(name: str) -> str:
            slope = name.removeprefix("slope of ")
            return f"{self.ratio}, {name.replace(' − ', ' / ')}" if slope == name else f"{self.ratio} for {slope}"

        return [Estimate(named(name), *np.exp(logs).tolist()) for name, *logs in self._estimated(statistics, rows)]

    def cautions_on_values(self, data: Sequence[Any], names: Sequence[str]) -> list[str]:
        kind = RegressionData.read(data, [len(rows.X) for rows in data], names)
        sample = kind.pack(list(map(kind.values_in, data)), None)
        predictor, wald, ratio = refitted(self, sample)
        slopes = sum(len(term.rows) for term in self._layout.terms)
        found = [*few_events(float(self.events(sample)), slopes), *unlike_statistics(self._layout.terms, wald, ratio)]
        if evidence := self.dispersion(sample, predictor):
            found.append(
                f"The responses are overdispersed: {evidence}. The Bayes factors then overstate the evidence for "
                "effects. Fit a model that allows for that, or one with a robust covariance, and pass it to Fitted."
            )
        return found + super().cautions_on_values(data, names)


class LogisticRegression(GeneralizedRegression):
    title = "Logistic regression, by a normal approximation"
    ratio, separation = "odds ratio", "separates the successes from the failures"
    values_are, extra_column, truth = "successes", "trials", "Logistic"
    score = staticmethod(likelihoods.logistic)

    def observed(self, z: Array, sample: Sample) -> likelihoods.Outcomes:
        y, trials = _unpadded(sample, sample.trials)
        odds = (y.sum() + 0.5) / ((trials - y).sum() + 0.5)
        return likelihoods.Outcomes(z, y, trials, jnp.log(odds) * (self._layout.means.shape[1] > 0))

    def events(self, sample: Sample) -> float:
        y, trials = _unpadded(sample, sample.trials)
        return min(y.sum(), (trials - y).sum())

    def dispersion(self, sample: Sample, predictor: np.ndarray) -> str | None:
        y, trials = _unpadded(sample, sample.trials)
        # A single outcome cannot vary more than its mean allows.
        used, share = trials > 1, 1 / (1 + np.exp(-predictor))
        means, freedom = (trials * share)[used], used.sum() - len(self._layout.names)
        return overdispersion(y[used], means, freedom, means * (1 - share[used]))


class PoissonRegression(GeneralizedRegression):
    title = "Poisson regression, by a normal approximation"
    ratio, separation = "rate ratio", "sets apart rows whose counts are all zero"
    values_are, extra_column, truth = "counts", "exposure", "LogLinear"
    score = staticmethod(likelihoods.poisson)

    def observed(self, z: Array, sample: Sample) -> likelihoods.Outcomes:
        y, exposure = _unpadded(sample, sample.exposure)
        rate = (y.sum() + 0.5) / exposure.sum()
        return likelihoods.Outcomes(z, y, exposure, jnp.log(rate) * (self._layout.means.shape[1] > 0))

    def events(self, sample: Sample) -> float:
        return _unpadded(sample, None)[0].sum()

    def dispersion(self, sample: Sample, predictor: np.ndarray) -> str | None:
        y, exposure = _unpadded(sample, sample.exposure)
        return overdispersion(y, exposure * np.exp(predictor), float(sample.n.sum()) - len(self._layout.names))


class CoxRegression(GeneralizedRegression):
    title = "Cox regression, by a normal approximation"
    ratio, separation = "hazard ratio", "orders the events perfectly, or sets apart rows without any"
    extra_column, truth, has_baseline = "event", "ProportionalHazards", True
    score = staticmethod(likelihoods.cox)

    def _coded(self, layout: Layout) -> Layout:
        if not (found := without_intercept(layout)).names:
            raise InputError("A Cox regression has no intercept, so it needs a predictor; add one.")
        return found

    def observed(self, z: Array, sample: Sample) -> likelihoods.RiskSets:
        event = sample.mask if sample.event is None else sample.event == 1
        return likelihoods.risk_sets(z, sample.values.ravel(), event.ravel(), sample.mask.ravel())

    def events(self, sample: Sample) -> Any:
        return (sample.mask if sample.event is None else sample.mask & (sample.event == 1)).sum()


def _unpadded(sample: Sample, sizes: Any) -> tuple[Any, Any]:
    """Return the values and their trials or exposures, with the groups joined end to end and 0 for the padding."""
    mask = sample.mask.ravel()
    return mask * sample.values.ravel(), mask * (1.0 if sizes is None else sizes.ravel())


FAMILIES = {"binomial": LogisticRegression, "poisson": PoissonRegression, "cox": CoxRegression}
