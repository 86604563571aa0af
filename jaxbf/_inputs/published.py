"""Published t and F statistics, which stand in for the data in units of the standard deviation."""

from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from jaxbf._arguments import check_count, check_scalar
from jaxbf._engine.settings import is_traced, namespace
from jaxbf._errors import InputError
from jaxbf._protocol.model import Arranged
from jaxbf._protocol.summaries import NormalSummary, Summary, as_vector


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TStatistic:
    """A published Student's t with its sample sizes, for `NormalMean` or `Anova`. It is a pytree.

    Attributes:
        t: The statistic. For two groups it is positive if the first mean is the larger, and assumes one variance.
        n: The number of values or of pairs, or the sizes of two groups.

    >>> import jaxbf
    >>> jaxbf.jzs(jaxbf.NormalMean(0), jaxbf.TStatistic(2.2, n=30)).posterior().round(2)
    array([0.02, 0.24, 0.74])
    """

    t: Any
    n: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FStatistic:
    """A published F, of equal means for `Anova` or of all the slopes for `Regression`. It is a pytree.

    Attributes:
        f: The statistic.
        n: The size of each group, or the rows of a regression. More than two groups must have equal sizes.
        slopes: For a regression, the number of slopes, which is the first of the degrees of freedom.

    >>> import jaxbf
    >>> jaxbf.jzs(jaxbf.Anova(), jaxbf.FStatistic(5.0, n=[20, 20, 20])).posterior().round(2)
    array([0.17, 0.83])
    """

    f: Any
    n: Any
    slopes: int | None = field(default=None, metadata={"static": True})


class FromT(NormalSummary):
    """Groups with a variance of 1 whose means give a published t."""


class FromF(NormalSummary):
    """Groups with a variance of 1 whose means give a published F. Other means would too, so they are not reported."""


@dataclass(frozen=True)
class RegressionSummary(Summary):
    """The rows of a regression and its R² / (1 − R²)."""

    n: Any
    odds: Any
    names: tuple[str, ...] | None = None
    columns = ("n", "odds")
    constraint = "F not negative"

    def _spread(self) -> Any:
        return self.odds

    def _harmless(self) -> list[Any]:
        return [1000.0, 1.0]


_IN_UNITS = "The data are a published statistic, so effects are in units of the standard deviation."


def as_groups(model: Any, data: TStatistic | FStatistic, null: Any = 0.0) -> Arranged:
    """Return a published statistic as a summary of groups. A t of one sample tests the mean against ``null``."""
    n = as_vector(data.n, "n")
    if not is_traced(n) and not (n >= 1).all():
        raise InputError(f"n is {data.n!r}; give the size of each group.")
    xp = namespace(n, data)
    if isinstance(data, TStatistic):
        if len(n) > 2:
            raise InputError(f"A t compares one or two groups, and n has {len(n)}; for more give an FStatistic.")
        means = null + check_scalar(data.t, "t") * xp.sqrt((1 / n).sum()) * np.eye(len(n))[0]
        return Arranged(model, FromT(n, means, np.ones(len(n))), remarks=(_IN_UNITS,))
    if len(n) < 2 or data.slopes is not None or getattr(model, "constraints", None) is not None:
        raise InputError(
            "An F tests only that two or more means are equal. Give Anova() without constraints and the size of each "
            "group, a TStatistic for a direction, or Regression() for slopes."
        )
    if len(n) > 2 and not is_traced(n) and n.min() < n.max():
        raise InputError("With unequal groups an F does not determine the Bayes factor; give a NormalSummary.")
    gap = xp.sqrt(_checked_f(data) * (len(n) - 1) * n.sum() / (n[0] * n[1:].sum()))
    gap = gap if len(n) == 2 else xp.where(n.min() == n.max(), gap, np.nan)
    return Arranged(model, FromF(n, gap * np.eye(len(n))[0], np.ones(len(n))))


def as_regression(data: FStatistic) -> tuple[RegressionSummary, int]:
    """Return the summary of a regression with this F, and its number of slopes."""
    n, slopes = as_vector(data.n, "n"), check_count(data.slopes, "The FStatistic's slopes", 1, 499)
    if len(n) != 1 or (not is_traced(n) and n[0] <= slopes + 1):
        raise InputError(f"n is {data.n!r}; give the rows of the regression, which must exceed {slopes + 1}.")
    return RegressionSummary(n, _checked_f(data) * slopes / (n - slopes - 1)), slopes


def _checked_f(data: FStatistic) -> Any:
    if not is_traced(f := check_scalar(data.f, "F")) and f < 0:
        raise InputError(f"F is {f:g}, but it cannot be negative; correct it.")
    return f
