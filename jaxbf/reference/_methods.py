"""The methods, written once for all models, and the averages that the intrinsic ones take."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

from jaxbf._arguments import check_count
from jaxbf._catalogue import CLASSES
from jaxbf._checks import Checked, check_inputs
from jaxbf._engine.settings import is_traced
from jaxbf._errors import InputError, MethodUnavailableError, Status
from jaxbf._factors.availability import require_method
from jaxbf._factors.core import allowance
from jaxbf._factors.fractions import check_fraction
from jaxbf._factors.methods import with_effect_prior
from jaxbf._protocol.capabilities import RowTraining
from jaxbf._protocol.model import Model
from jaxbf._protocol.sample import within_rounding
from jaxbf._result import BayesFactors
from jaxbf._training.sampling import Options
from jaxbf.reference import _counts, _jzs, _linear, _normal, _shapes
from jaxbf.reference._custom import CustomReference
from jaxbf.reference._integrate import Estimate
from jaxbf.reference._protocol import Reference, require_finite
from jaxbf.reference._shapes import whole_data_marginals
from jaxbf.reference._training import TrainingTable, count_rows, training_table

_STANDARD_ERRORS = 4
# A cumulative weight this near to one half counts as one half.
_HALF_WITHIN = 1e-11


class Average(NamedTuple):
    """The log of an average. The last two fields matter only for a random subset, whose counts are all 1."""

    value: float
    sampling_error: float
    effective_samples: float


def arithmetic(table: TrainingTable, i: int, j: int, union: tuple[int, ...]) -> Average:
    log_mean, relative = _mean(table.log_m[i] - table.log_m[j], table.counts)
    return Average(log_mean, _sampling_error(relative), _effective_samples(relative))


def geometric(table: TrainingTable, i: int, j: int, union: tuple[int, ...]) -> Average:
    log_ratios = table.log_m[i] - table.log_m[j]
    return Average(np.average(log_ratios, weights=table.counts), _sampling_error(log_ratios), len(log_ratios))


def encompassing(table: TrainingTable, i: int, j: int, union: tuple[int, ...]) -> Average:
    log_union = logsumexp(table.log_m[list(union)], axis=0)
    log_above, above = _mean(table.log_m[i] - log_union, table.counts)
    log_below, below = _mean(table.log_m[j] - log_union, table.counts)
    effective = min(_effective_samples(above), _effective_samples(below))
    return Average(log_above - log_below, _sampling_error(above - below), effective)


def median(table: TrainingTable, i: int, j: int, union: tuple[int, ...]) -> Average:
    log_ratios = table.log_m[i] - table.log_m[j]
    order = np.argsort(log_ratios)
    last_ranks = np.cumsum(table.counts[order])
    size = last_ranks[-1]
    if table.weighted:
        beside = np.searchsorted(last_ranks / size, [0.5 - _HALF_WITHIN, 0.5 + _HALF_WITHIN])
        return Average(logsumexp(log_ratios[order[beside]]) - np.log(2), 0.0, len(order))

    def ranked(*ranks: float) -> np.ndarray:
        return log_ratios[order[np.searchsorted(last_ranks, np.clip(ranks, 1, size))]]

    value = logsumexp(ranked((size + 1) // 2, size // 2 + 1)) - np.log(2)
    # The rank of the true median in a random subset is binomial, with standard deviation √size / 2.
    margin = _STANDARD_ERRORS * np.sqrt(size) / 2
    bounds = ranked(np.floor(size / 2 - margin), np.ceil(size / 2 + margin + 1))
    return Average(value, abs(bounds - value).max(), size)


def through_full(average: Callable[..., Average]) -> Callable[..., Average]:
    """Return a version of ``average`` that averages each hypothesis against the full model separately.

    It is for tables whose marginals are relative to the full model's.
    """

    def of_pair(table: TrainingTable, i: int, j: int, union: tuple[int, ...]) -> Average:
        full, table = len(table.log_m), table._replace(log_m=np.vstack([table.log_m, np.zeros(len(table.counts))]))
        one, other = (average(table, own, full, (full,)) for own in (i, j))
        return Average(one.value - other.value, one.sampling_error + other.sampling_error, min(one[2], other[2]))

    return of_pair


def _mean(logs: np.ndarray, counts: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the log of the mean of exp(logs), and each term relative to that mean."""
    log_mean = logsumexp(logs, b=counts) - np.log(counts.sum())
    return log_mean, np.exp(logs - log_mean)


def _sampling_error(terms: np.ndarray) -> float:
    return _STANDARD_ERRORS * terms.std(ddof=1) / np.sqrt(len(terms)) if len(terms) > 1 else np.inf


def _effective_samples(terms: np.ndarray) -> float:
    return terms.sum() ** 2 / (terms**2).sum()


# The methods, written once for all models.

# Quadrature error, relative to max(1, |log B|), above which a result is flagged.
_INACCURATE = 1e-6
# With fewer effective samples a standard error says little.
_FEWEST_EFFECTIVE_SAMPLES = 100


def fbf(model: Model, data: Any, b: Any = None, *, nan_policy: str = "raise", order: int | None = None) -> BayesFactors:
    """Return the fractional Bayes factor by adaptive quadrature.

    The arguments are those of `jaxbf.fbf`, but ``order`` is ignored.

    >>> import jaxbf
    >>> hail = jaxbf.GammaSummary(n=[16, 17], mean=[13.366, 13.249], sum_log=[13.803, 20.637])
    >>> print(f"{jaxbf.reference.fbf(jaxbf.GammaMeans(), hail).log_bf[1, 0]:.3f}")
    -1.578
    """
    return _fractional("fbf", model, data, b, nan_policy)


def afbf(
    model: Model, data: Any, b: Any = None, *, nan_policy: str = "raise", order: int | None = None
) -> BayesFactors:
    """Return the adjusted fractional Bayes factor by adaptive quadrature. The arguments are those of `jaxbf.afbf`.

    >>> import jaxbf
    >>> jaxbf.reference.afbf(jaxbf.NormalMean(0), [1.2, 0.8, 1.9, -0.4]).posterior().round(2)
    array([0.07, 0.19, 0.75])
    """
    return _fractional("afbf", model, data, b, nan_policy)


def jzs(
    model: Model,
    data: Any,
    scale: Any = None,
    *,
    effect_prior: Any = None,
    nan_policy: str = "raise",
    order: int | None = None,
) -> BayesFactors:
    """Return the JZS Bayes factor by adaptive quadrature. The arguments are those of `jaxbf.jzs`.

    >>> import jaxbf
    >>> print(f"{jaxbf.reference.jzs(jaxbf.Anova(), jaxbf.TStatistic(3.5, n=(20, 20))).log_bf[1, 0]:.4f}")
    3.2863
    """
    checked, reference = _checked_for("jzs", with_effect_prior(model, effect_prior, scale), data, nan_policy, scale)
    scale = Options(scale=scale).prior_scale(checked.model, len(checked.names))
    with np.errstate(all="ignore"):
        found = reference.jzs_marginals(checked.groups(), scale)
        log_bf, error = _differences(found.value), _sums(found.error)
    status = _status(log_bf, np.maximum(error - allowance(checked.model, "jzs"), 0), _noise(checked))
    return BayesFactors(log_bf, error, status, omitted=checked.omitted, method="jzs", scale=scale)


def _fractional(method: str, model: Model, data: Any, b: Any, nan_policy: str) -> BayesFactors:
    checked, reference = _checked_for(method, model, data, nan_policy, b)
    b = check_fraction(checked.model, checked.informative, b)
    # Branches that np.where discards may overflow; a result that does is caught by _status.
    with np.errstate(all="ignore"):
        full = _marginals(checked, 1.0)
        fraction = _marginals(checked, b) if method == "fbf" else reference.adjusted_marginals(checked.groups(), b)
        log_bf = _differences(full.value - fraction.value)
        error = _sums(full.error + fraction.error)
    return BayesFactors(
        log_bf, error, _status(log_bf, error, _noise(checked)), b=b, omitted=checked.omitted, method=method
    )


def _intrinsic(name: str, average: Callable[..., Average], title: str, far: float = 0) -> Callable[..., BayesFactors]:
    def method(
        model: Model,
        data: Any,
        *,
        nan_policy: str = "raise",
        max_training_samples: int | None = None,
        subset_size: int | None = None,
        seed: int = 0,
        order: int | None = None,
    ) -> BayesFactors:
        checked, reference = _checked_for(name, model, data, nan_policy)
        options = checked_sampling(max_training_samples, subset_size, seed).values()
        tabulate = reference.row_table if isinstance(checked.model, RowTraining) else partial(training_table, reference)
        averaged = through_full(average) if checked.model.is_constrained else average
        with np.errstate(all="ignore"):
            table, full = tabulate(checked, *options), _marginals(checked, 1.0)
            require_finite(table.log_m)
            rest = table._replace(log_m=table.log_m[:, ~table.close], counts=table.counts[~table.close])
            log_bf, error = _differences(full.value), _sums(full.error + table.error.max(axis=1))
            sampling_error, flags = np.zeros_like(error), _noise(checked)
            moves = []
            for i, j in combinations(range(len(log_bf)), 2):
                correction = averaged(table, i, j, checked.model.union)
                log_bf[j, i] += correction.value
                log_bf[i, j] = -log_bf[j, i]
                if far and len(table.counts) > len(rest.counts) > 0 and 2 * rest.counts.sum() >= table.counts.sum():
                    moves.append(abs(averaged(rest, i, j, checked.model.union).value - correction.value))
                if table.subsampled:
                    sampling_error[j, i] = sampling_error[i, j] = correction.sampling_error
                    if correction.effective_samples < _FEWEST_EFFECTIVE_SAMPLES:
                        flags |= Status.UNRELIABLE_SUBSET
        flags |= Status.CLOSE_PAIRS * bool(moves and np.mean(moves) > np.log(far))
        return BayesFactors(
            log_bf,
            error + sampling_error,
            _status(log_bf, error, flags),
            training_used=np.int64(len(table.counts) if table.weighted else table.counts.sum()),
            training_left_out=np.float64(table.left_out),
            training_total=np.float64(table.total),
            omitted=checked.omitted,
            subsampled=table.subsampled,
            method=name,
        )

    method.__name__ = method.__qualname__ = name
    method.__doc__ = f"""Return the {title} intrinsic Bayes factor, integrating every training sample adaptively.

    Arguments as in `jaxbf.{name}`; ``order`` is ignored. A sample takes tens of microseconds, so lower
    ``max_training_samples`` for a quick answer on big data. Beyond it, ``subset_size`` samples are drawn at
    random: by default 50,000, and fewer with more than four groups. The limit is 10 million by default.

    Censored data and the Weibull and inverse Gaussian tests cost more, so both defaults are what takes about
    ten seconds: a few hundred samples where the scale has no closed form. For censored data the limit and the
    numbers of samples in the result count distinct sequential samples.

    >>> import jaxbf
    >>> jaxbf.reference.{name}(jaxbf.NormalVariances(), [[1.2, 0.8, 1.9], [2.1, 3.3, 1.1]]).training_used.item()
    9
    """
    return method


aibf = _intrinsic("aibf", arithmetic, "arithmetic", 3)
mibf = _intrinsic("mibf", median, "median")
gibf = _intrinsic("gibf", geometric, "geometric", 3)
eibf = _intrinsic("eibf", encompassing, "encompassing", 3)


def checked_sampling(most: int | None, subset_size: int | None, seed: int) -> dict[str, Any]:
    return {
        "max_training_samples": None if most is None else check_count(most, "max_training_samples"),
        "subset_size": None if subset_size is None else check_count(subset_size, "subset_size", 2),
        "seed": check_count(seed, "seed", 0),
    }


def _checked_for(method: str, model: Model, data: Any, nan_policy: str, b: Any = None) -> tuple[Checked, Reference]:
    checked = check_concrete(model, data, nan_policy, b)
    reference = reference_for(checked.model)  # A model without a reference is refused before its method is checked.
    require_method(checked.model, method, checked.n, checked.is_summary)
    return checked, reference


def check_concrete(model: Model, data: Any, nan_policy: str, b: Any = None) -> Checked:
    if is_traced(data) or is_traced((model, b)):
        raise InputError(
            "The SciPy reference needs concrete values, so it cannot run under jit, vmap or grad. "
            "Call it outside, or use the function of the same name in jaxbf."
        )
    checked = check_inputs(model, data, nan_policy)
    if checked.is_summary or checked.exposures:
        return checked
    constant = within_rounding(*checked.extremes(), checked.epsilon)
    return replace(
        checked, data=[np.full_like(x, x[0]) if flat else x for x, flat in zip(checked.data, constant, strict=True)]
    )


def _marginals(checked: Checked, b: Any) -> Estimate:
    reference = reference_for(checked.model)
    if checked.events:
        return whole_data_marginals(reference, checked.data, checked.events, b)
    return reference.log_marginals(count_rows(checked) if checked.exposures else checked.groups(), b)


def _noise(checked: Checked) -> Status:
    return Status.ROUNDING_NOISE if checked.may_be_noise().any() else Status.OK


def _differences(log_m: np.ndarray) -> np.ndarray:
    return log_m[:, None] - log_m


def _sums(errors: np.ndarray) -> np.ndarray:
    return (errors[:, None] + errors) * (1 - np.eye(len(errors)))


def _status(log_bf: np.ndarray, quadrature_error: np.ndarray, flags: Status = Status.OK) -> np.int32:
    require_finite(log_bf, quadrature_error)
    if (quadrature_error > _INACCURATE * np.maximum(1, abs(log_bf))).any():
        flags |= Status.INACCURATE
    return np.int32(flags)


# The lookup of a model's reference, which is the class named after it in one of the modules here.

_BY_NAME = vars(_counts) | vars(_jzs) | vars(_linear) | vars(_normal) | vars(_shapes)


def reference_for(model: Model) -> Reference:
    # The lookup is by exact class, because a subclass may have changed the formulas.
    package = type(model).__module__.rpartition(".")[0]
    if package == "jaxbf._custom":
        return CustomReference(model)
    if package != "jaxbf._models":
        raise MethodUnavailableError(
            f"{type(model).__name__} has no SciPy reference; there is one for {', '.join(CLASSES.values())}, and for "
            f"a custom_model. "
            "Use the functions of jaxbf itself for this model."
        )
    # Of several classes in one module, the first is the base of the others.
    name = [kind.__name__ for kind in type(model).__mro__ if kind.__module__ == type(model).__module__][-1]
    return _BY_NAME[f"{name}Reference"](model)
