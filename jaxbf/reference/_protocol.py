"""What the reference of a model provides, and the form in which it takes lifetimes."""

from typing import Any, NamedTuple

import numpy as np

from jaxbf._errors import InputError, Status
from jaxbf.reference._integrate import Estimate, log_ratio


class SurvivalData(NamedTuple):
    """One group, with a column for each data set. Its likelihood is Π f(x)^p · Π S(c)^q.

    Columns are padded with censored times of weight 0 that are not above all the others.
    """

    x: np.ndarray
    p: np.ndarray
    c: np.ndarray
    q: np.ndarray

    def longest(self) -> np.ndarray:
        return np.concatenate([self.x, self.c]).max(axis=0)

    def in_logs(self, unit: np.ndarray) -> "SurvivalData":
        return self._replace(x=log_ratio(self.x, unit), c=log_ratio(self.c, unit))


def whole_group(times: np.ndarray, events: np.ndarray, b: Any) -> SurvivalData:
    """Return one group as a single column, with its likelihood raised to the power b."""
    (x, p), (c, q) = (np.unique(times[chosen], return_counts=True) for chosen in (events, ~events))
    return SurvivalData(x[:, None], b * p[:, None], c[:, None], b * q[:, None])


def uncensored(part: np.ndarray, b: float = 1.0) -> SurvivalData:
    return SurvivalData(part, np.full_like(part, b), part[:0], part[:0])


def pooled(groups: list[SurvivalData]) -> SurvivalData:
    return SurvivalData(*map(np.concatenate, zip(*groups, strict=True)))


# What the reference of a model provides.


class Reference:
    """The marginal likelihoods of one model, up to a factor common to its hypotheses.

    A *part* is one group's share of a batch of training samples: an array with a row for each
    observation and a column for each sample, every column sorted.
    """

    # The number of values, summed over training samples, that can be integrated in about ten seconds. The first is for
    # complete data, and is set only if they are too slow for the usual limits. The second is for censored data.
    budget: int | None = None
    censored_budget: int | None = None

    def __init__(self, model: Any) -> None:
        self.model = model

    def log_marginals(self, data: Any, b: float) -> Estimate:
        """Return log ∫ L^b π with shape (hypotheses,), from a list of groups or the model's summary type.

        For a model of several groups, b can be a vector with a fraction for each.
        """
        raise NotImplementedError

    def adjusted_marginals(self, data: Any, b: Any) -> Estimate:
        """Return the log marginals at the fraction b, with the likelihood moved to the boundary of the hypotheses."""
        raise NotImplementedError

    def jzs_marginals(self, data: Any, scale: Any) -> Estimate:
        """Return the log marginals under the model's conventional prior, which has this scale."""
        raise NotImplementedError

    def row_table(self, checked: Any, max_samples: int | None, subset_size: int | None, seed: int) -> Any:
        """Return the training table of a model whose training samples are sets of rows."""
        raise NotImplementedError

    def training_marginals(self, parts: list[np.ndarray]) -> Estimate:
        """Return log ∫ L π of usable training samples, shape (hypotheses, samples)."""
        raise NotImplementedError

    def censored_marginals(self, groups: list[SurvivalData], tolerance: float) -> Estimate:
        """Return log ∫ L π of data sets that may be censored, shape (hypotheses, data sets)."""
        raise NotImplementedError

    def usable_part(self, part: np.ndarray) -> np.ndarray:
        """Return False where this part alone makes a marginal infinite. By default, that is where it has no spread."""
        return (part[0] != part[-1]) | (len(part) == 1)

    def usable_sample(self, parts: list[np.ndarray]) -> np.ndarray:
        """Return false where parts that are each usable make a marginal infinite together."""
        return np.ones(parts[0].shape[1], dtype=bool)


class CommonShapeReference(Reference):
    """A reference whose groups share their shape, so that one part with spread makes the marginals finite."""

    def usable_part(self, part: np.ndarray) -> np.ndarray:
        return np.ones(part.shape[1], dtype=bool)

    def usable_sample(self, parts: list[np.ndarray]) -> np.ndarray:
        return np.any([Reference.usable_part(self, part) for part in parts], axis=0)


def require_finite(*arrays: np.ndarray) -> None:
    if not all(np.isfinite(array).all() for array in arrays):
        raise InputError(Status.OUT_OF_RANGE.describe())


def only_column(found: Estimate) -> Estimate:
    """Return the marginals of one data set, from those with a column for each."""
    return Estimate(found.value[:, 0], found.error[:, 0])
