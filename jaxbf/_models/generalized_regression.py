"""Logistic, Poisson and Cox regression, which `Regression` gives for a ``family``."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbf._constraints.statements import Statements
from jaxbf._engine.settings import EPSILON, constant, namespace
from jaxbf._errors import InputError
from jaxbf._families import maximum_likelihood
from jaxbf._families.constrained import NormalApproximation, NormalFit
from jaxbf._families.frequentist import overdispersion
from jaxbf._families.maximum_likelihood import (
    Columns,
    Drift,
    Score,
    both_statistics,
    disagree,
    drift,
    error_of,
    few_events,
    maximised,
    no_estimate,
    no_guess,
    restricted_maxima,
    standardised,
    times_and_events,
    unlike_statistics,
)
from jaxbf._families.regression_terms import RegressionTerms, reported_combinations, require_full_rank
from jaxbf._families.student import Coordinates, distances
from jaxbf._inputs.design.design_matrix import Layout, without_intercept
from jaxbf._numerics.rules import Integral
from jaxbf._protocol.capabilities import OwnSizes
from jaxbf._protocol.columns import packed, read_columns, unwrapped
from jaxbf._protocol.data_kinds import EventCounts, RegressionRows, Successes, SurvivalTimes
from jaxbf._protocol.mathematics import Marginals
from jaxbf._protocol.model import with_parameters
from jaxbf._protocol.reporting import Estimate
from jaxbf._protocol.sample import Sample

# The default fraction is at least that of groups this many times as large as the smallest, which counts as no smaller.
_MOST_UNEQUAL = 10
# With a Wald statistic above this, the evidence for an inequality is extreme even though it is understated.
_DECISIVE = 15.0


class GeneralizedRegression(NormalApproximation, RegressionTerms):
    """A regression whose marginals are Laplace's approximations, each about the maximum under its own equalities.

    For q equalities with the likelihood-ratio statistic Λ, the log FBF against them is (q/2) log b + (1 − b) Λ/2. The
    probability of an inequality, the AFBF and the intervals come from the normal posterior about the overall maximum.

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
    _was_redefined = True

    def __post_init__(self) -> None:
        if type(self) in FAMILIES.values() and FAMILIES.get(str(self.family)) is not type(self):
            raise InputError(f"The family of a {self.title} cannot be replaced; call Regression with the new one.")
        super().__post_init__()

    def training_sizes(self, groups: int) -> tuple[int, ...]:
        return (1,) * groups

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

    def least_fraction(self, n: Any) -> Any:
        return 1 / (_MOST_UNEQUAL * len(n) * namespace(n).maximum(n.min(), _MOST_UNEQUAL))

    def statistics(self, sample: Sample) -> NormalFit:
        equalities = [] if self._has_old_defaults else [one.equal for one in self._statements]
        counts = np.array([len(rows) for rows in equalities if len(rows)], int)
        if not len(counts):
            return self._fitted(sample)
        places, used = np.ogrid[: len(counts), : counts.max()][1], np.arange(counts.max()) < counts[:, None]
        fit = self._fitted(sample, np.vstack(equalities), (counts.cumsum() - counts)[:, None] + places * used, used)
        # The first fit is that without equalities.
        own = np.cumsum(has_rows := np.array([len(rows) > 0 for rows in equalities])) * has_rows
        return fit._replace(deviance=Integral(*(part[own] for part in fit.deviance)))

    def _fitted(self, sample: Sample, rows: Any = None, places: Any = None, used: Any = None) -> NormalFit:
        """Return the fit. Its deviances are a first of 0, and those of the `restricted_maxima` if there are any."""
        columns, means = self.columns(sample), self._layout.means.shape[1] * (not self.has_baseline)
        data, basis = self.observed(columns.z, sample), columns.basis
        start = Coordinates(getattr(data, "level", 0.0), 1.0 * (np.arange(len(basis)) < means), 0 * basis[0], basis)
        if rows is None:
            found, deviance = maximised(self.score, data, no_guess(len(basis))), None
        else:
            normals, offsets = start.rows(rows)
            choices = (np.vstack([0 * part[:1], part]) for part in (places, used))
            each = restricted_maxima(self.score, data, jnp.c_[normals, offsets], *choices)
            found, statistic = jax.tree.map(lambda leaf: leaf[0], each), 2 * (each.value[0] - each.value)
            error = jnp.where(each.diverges, np.inf, 64 * EPSILON * (columns.lost + abs(each.value)))
            deviance = Integral(jnp.where(each.diverges, 0, statistic), jax.lax.stop_gradient(error))
        coordinates = start._replace(origin=basis @ found.estimate, basis=basis @ found.root)
        moves = basis @ found.step * columns.spread
        return NormalFit(coordinates, error_of(found, columns), found.diverges, moves, deviance)

    def wald(self, statistics: NormalFit) -> Array:
        """Return the Wald statistic of each hypothesis's equalities."""
        student = self.student(statistics, 1.0)
        return student.freedom * distances(self._statements, statistics.coordinates, student)[1]

    def log_marginals(self, statistics: NormalFit, b: Array, order: int) -> Marginals:
        return self._by_deviance(super().log_marginals(statistics, b, order), statistics, b)

    def adjusted_marginals(self, statistics: NormalFit, b: Array, order: int) -> Marginals:
        # The AFBF is Wald's throughout, so this cancels the change to the whole likelihood's marginals.
        return self._by_deviance(super().adjusted_marginals(statistics, b, order), statistics, 1.0)

    def _by_deviance(self, found: Marginals, statistics: NormalFit, b: Any) -> Marginals:
        """Return the marginals with each Wald statistic replaced by the likelihood-ratio statistic."""
        if statistics.deviance is None:
            return found
        wald, (deviance, error) = self.wald(statistics), statistics.deviance
        # A hypothesis that lies too far from the data to be fitted keeps its Wald statistic, with a large error.
        change, error = jnp.where(error < np.inf, wald - deviance, 0), jnp.where(error < np.inf, error, wald)
        return found._replace(log_m=found.log_m + b * change / 2, error=found.error + b * error)

    def subset_factors(self, statistics: NormalFit, b: Array, adjusted: bool, sample: Any) -> Integral:
        if adjusted:
            return super().subset_factors(statistics, b, adjusted, sample)
        terms = self.terms()
        owners = np.repeat(np.arange(len(terms)), [len(term.rows) for term in terms])
        omitted = np.arange(1 << len(terms))[:, None] >> owners & 1 == 0
        places = np.broadcast_to(np.arange(len(owners)), omitted.shape)
        fit = self._fitted(sample, np.vstack([term.rows for term in terms]), places, omitted)
        deviance, error = (part[1:] for part in fit.deviance)
        value = -0.5 * (omitted.sum(axis=1) * jnp.log(b) + (1 - b) * deviance)
        return Integral(jnp.where(error < np.inf, value, np.nan), error + fit.error * abs(value))

    def require_fit(self, data: Sequence[Any], covariates: Sequence[Any]) -> None:
        require_full_rank(self._layout.with_intercept or self._layout, None, covariates)

    def why_no_estimate(self, statistics: NormalFit) -> str | None:
        return no_estimate(self._layout.terms, statistics.drift, self.separation) if statistics.diverges else None

    def classical_statements(self) -> dict[str, np.ndarray]:
        return {"wald_test": found["f_test"]} if (found := super().classical_statements()) else {}

    def effects(self, statistics: Any, names: Sequence[str], data: Any, estimates: list[Estimate]) -> list[Estimate]:
        rows = reported_combinations(self._layout, data)
        return self.quoted(statistics, rows.contrasts | rows.slopes) or estimates

    def plots_ratios(self) -> bool:
        return bool(self._layout.terms)

    def null_value(self, groups: int) -> float | None:
        return 1.0 if self._layout.terms else 0.0

    def quoted(self, statistics: NormalFit, rows: dict[str, np.ndarray]) -> list[Estimate]:
        def named(name: str) -> str:
            slope = name.replace("slope of ", "", 1).replace("average ", "", 1)
            return f"{self.ratio}, {name.replace(' − ', ' / ')}" if slope == name else f"{self.ratio} for {slope}"

        found = super().quoted(statistics, rows)
        return [Estimate(named(name), *np.exp(logs).tolist()) for name, *logs in found] if self._layout.terms else found

    def advice(self) -> list[str]:
        own = (
            "The Bayes factors rest on Laplace's approximation. Their error is that of the arithmetic, and not that of "
            "the approximation."
        )
        return [own, *super().advice()[1:]]

    def _term_statistics(self, sample: Sample) -> tuple[np.ndarray, np.ndarray]:
        """Return each term's Wald and likelihood-ratio statistics."""
        if not (terms := self._layout.terms):
            return np.zeros(0), np.zeros(0)
        by_term = with_parameters(self, {"_statements": Statements.of_rows([term.rows for term in terms])})
        return jax.device_get(both_statistics(by_term, sample))

    def objections(self, statistics: NormalFit, names: Sequence[str], data: Any) -> list[str]:
        sample, found, (level, ones, origin, _) = _packed(data, names), [], statistics.coordinates
        rows = zip(self._layout.means, sample.covariates, strict=True)
        x = np.vstack([np.c_[np.tile(means, (len(own), 1)), own] for means, own in rows])
        if evidence := self.dispersion(sample, x @ (level * ones + origin)):
            found.append(
                f"The responses are overdispersed: {evidence}. The Bayes factors then overstate the evidence for "
                "effects. Fit a negative binomial model, or one with a robust covariance, and pass it to Fitted."
            )
        if self.has_orderings() and self.directions() is None:
            (wald, ratio), terms = self._term_statistics(sample), self._layout.terms
            used = np.vstack([rows for one in self._statements for rows in one.pieces]).any(axis=0)
            is_used = np.array([term.rows[:, used].any() for term in terms], bool)
            if (chosen := disagree(wald, ratio) & (wald < _DECISIVE) & is_used).any():
                found.append(
                    f"{unlike_statistics(terms, wald, ratio, chosen)} The evidence for an inequality follows the Wald "
                    "statistic, and is then far too weak. Omit the constraints, and test the terms."
                )
        return found

    def cautions_on_values(self, data: Sequence[Any], names: Sequence[str]) -> list[str]:
        sample, terms = _packed(data, names), self._layout.terms
        found = list(few_events(float(self.events(sample)), sum(len(term.rows) for term in terms)))
        if (chosen := disagree(*(both := self._term_statistics(sample)))).any():
            found.append(
                f"{unlike_statistics(terms, *both, chosen)} The FBF of an equality follows the likelihood ratio, but "
                "the intervals and the AFBF do not, and are unreliable."
            )
        return found + super().cautions_on_values(data, names)


def _packed(data: Sequence[Any], names: Sequence[str]) -> Sample:
    groups, given = unwrapped(data)
    return packed(groups, read_columns(given, list(map(len, groups)), names))


class LogisticRegression(GeneralizedRegression):
    title = "Logistic regression"
    ratio, separation = "odds ratio", "separates the successes from the failures"
    data_kind, truth = RegressionRows(Successes()), "Logistic"
    score = staticmethod(maximum_likelihood.logistic)

    def observed(self, z: Array, sample: Sample) -> maximum_likelihood.Outcomes:
        y, trials = _unpadded(sample, sample.trials)
        odds = (y.sum() + 0.5) / ((trials - y).sum() + 0.5)
        return maximum_likelihood.Outcomes(z, y, trials, jnp.log(odds) * (self._layout.means.shape[1] > 0))

    def events(self, sample: Sample) -> float:
        y, trials = _unpadded(sample, sample.trials)
        return min(y.sum(), (trials - y).sum())

    def dispersion(self, sample: Sample, predictor: np.ndarray) -> str | None:
        y, trials = _unpadded(sample, sample.trials)
        # A single outcome cannot vary more than its mean allows.
        used, share = trials > 1, 1 / (1 + np.exp(-predictor))
        means, freedom = (trials * share)[used], used.sum() - len(self._layout.names)
        return overdispersion(y[used], means, freedom, means * (1 - share[used]))


class PoissonRegression(GeneralizedRegression, OwnSizes):
    title = "Poisson regression"
    ratio, separation = "rate ratio", "sets apart rows whose counts are all zero"
    data_kind, truth = RegressionRows(EventCounts()), "LogLinear"
    score = staticmethod(maximum_likelihood.poisson)

    def observed(self, z: Array, sample: Sample) -> maximum_likelihood.Outcomes:
        y, exposure = _unpadded(sample, sample.exposure)
        rate = (y.sum() + 0.5) / exposure.sum()
        return maximum_likelihood.Outcomes(z, y, exposure, jnp.log(rate) * (self._layout.means.shape[1] > 0))

    def effective_sizes(self, data: Sample, n: Any) -> Any:
        """Return each group's events, so that rows and their totals give one answer."""
        xp = namespace(data)
        events = xp.where(data.mask, constant(data.values), 0).sum(axis=1)
        return n if self._has_old_defaults else xp.where(events.any(), events, n)

    def events(self, sample: Sample) -> float:
        return _unpadded(sample, None)[0].sum()

    def dispersion(self, sample: Sample, predictor: np.ndarray) -> str | None:
        y, exposure = _unpadded(sample, sample.exposure)
        return overdispersion(y, exposure * np.exp(predictor), float(sample.n.sum()) - len(self._layout.names))


class CoxRegression(GeneralizedRegression):
    title = "Cox regression"
    ratio, separation = "hazard ratio", "orders the events perfectly, or sets apart rows without any"
    data_kind, truth, has_baseline = RegressionRows(SurvivalTimes()), "ProportionalHazards", True
    score = staticmethod(maximum_likelihood.cox)

    def _coded(self, layout: Layout) -> Layout:
        if not (found := without_intercept(layout)).names:
            raise InputError("A Cox regression has no intercept, so it needs a predictor; add one.")
        return found

    def observed(self, z: Array, sample: Sample) -> maximum_likelihood.RiskSets:
        event = sample.mask if sample.event is None else sample.event == 1
        return maximum_likelihood.risk_sets(z, sample.values.ravel(), event.ravel(), sample.mask.ravel())

    def events(self, sample: Sample) -> Any:
        return (sample.mask if sample.event is None else sample.mask & (sample.event == 1)).sum()

    def _drift(self, data: Sequence[Any]) -> Drift | None:
        own = zip(self._layout.means, data, strict=True)
        x = np.vstack([np.c_[np.tile(means, (len(rows.X), 1)), rows.X] for means, rows in own])
        return drift(x, *times_and_events([rows.y for rows in data]), self._layout.titles)

    def objections(self, statistics: NormalFit, names: Sequence[str], data: Any) -> list[str]:
        found = super().objections(statistics, names, data)
        if (change := self._drift(data)) and change.crosses:
            found.append(
                f"{change.text} One ratio cannot describe that. Fit a model with a coefficient that varies with time, "
                "or with strata, and pass it to Fitted."
            )
        return found

    def cautions_on_values(self, data: Sequence[Any], names: Sequence[str]) -> list[str]:
        found = super().cautions_on_values(data, names)
        if (change := self._drift(data)) and not change.crosses:
            found.append(f"{change.text} The ratio that is reported is an average over time.")
        return found


def _unpadded(sample: Sample, sizes: Any) -> tuple[Any, Any]:
    """Return the values and their trials or exposures, with the groups joined end to end and 0 for the padding."""
    mask = sample.mask.ravel()
    return mask * sample.values.ravel(), mask * (1.0 if sizes is None else sizes.ravel())


FAMILIES = {"binomial": LogisticRegression, "poisson": PoissonRegression, "cox": CoxRegression}
