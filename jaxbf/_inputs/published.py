"""Published results that stand in for the data: a t or an F, or estimates with their covariance."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import jax
import numpy as np

from jaxbf._arguments import as_matrix, check_count, check_scalar
from jaxbf._constraints.statements import Aliases
from jaxbf._engine.settings import constant, is_traced, namespace
from jaxbf._errors import InputError
from jaxbf._inputs.design.term_coding import MOST_COEFFICIENTS
from jaxbf._numerics.matrices import diagonal
from jaxbf._protocol.model import Arranged
from jaxbf._protocol.summaries import NormalSummary, Summary, as_vector

# Published t and F statistics, which stand in for the data in units of the standard deviation.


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
        return Arranged(model, FromT(n, means, np.ones(len(n))), notes=(_IN_UNITS,))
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


# Estimates with their covariance, which stand in for the data of any fitted model.

# Two correlations that should be equal may differ by the first number, as they do after an inversion in float32. An
# estimate counts as determined by the others if they leave less than the second share of its variance.
_ASYMMETRY, _SINGULAR = 1e-5, 1e-14
_CODED_LEVEL = re.compile(r"(?:C\(\s*([^,()]+?)\s*(?:,.*)?\)|([^\[\]]+))\[(?:T\.)?(.+)\]")
INTERCEPTS = "const", "Intercept", "(Intercept)"
# This matches the colons that join the variables of an interaction, and none within brackets.
JOINT = re.compile(r":(?![^\[(]*[\])])")


@dataclass(frozen=True)
class FitSummary(Summary):
    """The estimates of any fitted model, for `Fitted`. It is a pytree.

    Attributes:
        estimate: The estimates. A pandas Series or a dict also gives their names.
        covariance: Their covariance matrix. A data frame is matched to the names by its labels.
        n: The sample size behind them; for a Cox model the number of events.
        names: What the constraints call them. By default they are x1, x2, …, or a, b, …

    >>> import jaxbf
    >>> fit = jaxbf.FitSummary([0.5, 0.2], [[0.01, 0], [0, 0.01]], n=100, names=["a", "b"])
    >>> jaxbf.afbf(jaxbf.Fitted("a > b > 0"), fit).posterior().round(3)
    array([0.994, 0.006])
    """

    estimate: Any
    covariance: Any
    n: Any
    names: tuple[str, ...] | None = None
    columns = ("estimate", "covariance", "n")

    def __post_init__(self) -> None:
        estimate, covariance, labels = self.estimate, self.covariance, None
        if isinstance(estimate, Mapping) or hasattr(estimate, "iloc"):
            labels, estimate = list(estimate.keys()), [value for _, value in estimate.items()]
        names = [self.names] if isinstance(self.names, str) else None if self.names is None else list(self.names)
        if labels and names and len(labels) == len(names) and set(labels) == set(names):
            estimate, labels = [estimate[labels.index(name)] for name in names], names
        if hasattr(covariance, "columns"):
            covariance, labels = _aligned(covariance, labels or names)
        names = names or labels
        vars(self).update(estimate=estimate, covariance=covariance, names=names and tuple(map(str, names)))

    def _coefficients(self) -> tuple[tuple[str, ...], Aliases]:
        """Return the names of the estimates, and the other spellings that constraints may use."""
        size = len(as_vector(self.estimate, "estimate"))
        if not 0 < size <= MOST_COEFFICIENTS:
            raise InputError(f"There are {size:,} estimates; give from 1 to {MOST_COEFFICIENTS}.")
        if self.names is None:
            letters = zip("abcdefghijklmnopqrstuvwxyz", range(size), strict=False)
            return tuple(f"x{at + 1}" for at in range(size)), tuple(letters)
        if len(self.names) != size or len(set(self.names)) < size:
            raise InputError(f"There are {size} estimates, named {', '.join(self.names)}; give each a name of its own.")
        spellings = [(one, at) for at, name in enumerate(self.names) for one in _spellings(name)]
        uses = Counter(one for one, _ in spellings)
        return self.names, tuple((one, at) for one, at in spellings if uses[one] == 1 and one not in self.names)

    def _as_arrays(self) -> tuple[Self, tuple[str, ...]]:
        estimate, n = as_vector(self.estimate, "estimate"), as_vector(self.n, "n")
        size, covariance = len(estimate), as_matrix(self.covariance, "covariance")
        if len(n) != 1:
            raise InputError(f"n has {len(n)} entries; give one number, the size of the whole sample.")
        if covariance.size != size * size or (size > 1 and covariance.shape != (size, size)):
            raise InputError(
                f"The covariance has the shape {covariance.shape}, but {size} estimates need a {size} by {size} "
                "matrix. For independent estimates give np.diag(se**2)."
            )
        found = self._with([estimate, covariance.reshape(size, size), n])
        if not is_traced(found):
            with np.errstate(all="ignore"):
                found._require_valid(self._coefficients()[0])
        return found, ("1",)

    def _require_valid(self, names: tuple[str, ...]) -> None:
        if not (np.isfinite(self.n[0]) and self.n[0] >= 1):
            raise InputError(f"n is {self.n[0]:g}; give the sample size, which is at least 1.")
        variances, correlations = np.diag(self.covariance), self._correlations()
        for at, name in enumerate(names):
            if not (np.isfinite(self.estimate[at]) and 0 < variances[at] < np.inf):
                raise InputError(
                    f"The parameter {name} has the estimate {self.estimate[at]:g} and the variance {variances[at]:g}. "
                    "Both must be finite, and the variance positive; remove the parameter, or fit the model again."
                )
        for one, other in np.argwhere(~(abs(correlations - correlations.T) <= _ASYMMETRY))[:1]:
            raise InputError(
                f"The covariance is not symmetric and finite: for {names[one]} and {names[other]} it has "
                f"{self.covariance[one, other]:g} and {self.covariance[other, one]:g}. Correct it."
            )
        rest = (correlations + correlations.T) / 2
        for at, name in enumerate(names):
            if rest[at, at] <= _SINGULAR * len(names):
                raise InputError(
                    f"The covariance is not positive definite: the parameters before {name} leave it no variance of "
                    "its own. Remove a redundant parameter, or give the covariance with more digits."
                )
            rest = rest - np.outer(rest[at], rest[at] / rest[at, at])

    def _require_possible(self, names: tuple[str, ...]) -> None:
        """Do nothing, since `_as_arrays` has checked the values while the parameters still had their names."""

    def _correlations(self) -> Any:
        sd = diagonal(self.covariance) ** 0.5
        return self.covariance / sd[:, None] / sd[None]

    def _spread(self) -> Any:
        xp, matrix = namespace(self.covariance), constant(self._correlations())
        is_valid = (abs(matrix - matrix.T) <= _ASYMMETRY).all()
        if xp is not np:
            is_valid &= (diagonal(xp.linalg.cholesky(matrix)) ** 2 > _SINGULAR * len(matrix)).all()
        return xp.where(is_valid, 1.0, -1.0)[None]

    def _is_whole(self) -> Any:
        # An effective sample size need not be a whole number.
        return self.n >= 1

    def _harmless(self) -> list[Any]:
        return [0.0, np.eye(len(self.estimate)), 3.0]


def _aligned(frame: Any, names: list[Any] | None) -> tuple[np.ndarray, list[Any] | None]:
    """Return a labelled covariance in the order of the names, and the names, which by default are its labels."""
    labels, matrix = list(frame.columns), np.asarray(frame)
    if matrix.shape[0] != matrix.shape[1] or labels == list(range(len(labels))):
        return matrix, names
    rows = list(frame.index) if set(getattr(frame, "index", ())) == set(labels) else labels
    wanted = labels if names is None or not set(names) & set(labels) else names
    if lacking := [name for name in wanted if name not in labels]:
        raise InputError(f"The covariance has no label {lacking[0]!r}; its labels are {', '.join(map(str, labels))}.")
    places = np.ix_([rows.index(name) for name in wanted], [labels.index(name) for name in wanted])
    return matrix[places], names or labels


def _spellings(name: str) -> list[str]:
    """Return short forms of a name such as C(arm)[T.new]: arm[T.new], arm[new], armnew and new."""
    if name in INTERCEPTS:
        return list(INTERCEPTS)

    def spelled(part: str, form: str) -> str:
        found = _CODED_LEVEL.fullmatch(part)
        return form.format(found[1] or found[2], found[3]) if found else part

    # lifelines puts the parameter of the distribution, such as lambda_, before each coefficient.
    parts = JOINT.split(name)
    variants = [parts, *[parts[1:]] * (len(parts) > 1 and parts[0].endswith("_"))]
    forms = "{0}[T.{1}]", "{0}[{1}]", "{0}{1}", "{1}"
    found = [":".join(spelled(part, form) for part in own) for own in variants for form in forms]
    return list(dict.fromkeys([name, name.replace(" ", ""), ":".join(variants[-1]), *found]))
