"""Summary statistics that stand in for raw data in the FBF."""

from dataclasses import dataclass, fields
from typing import Any, ClassVar, Self

import jax
import numpy as np

from jaxbf._arguments import as_floats, as_rows
from jaxbf._engine.settings import is_traced
from jaxbf._errors import InputError


class Summary:
    """The base class of summary statistics.

    Unless a subclass overrides the private methods, each of its ``columns`` has one number for each group, and
    ``names`` labels the groups.
    """

    n: Any
    names: tuple[str, ...] | None
    columns: ClassVar[tuple[str, ...]]
    constraint: ClassVar[str] = "the variance not negative"

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(
            cls,
            lambda self: ([getattr(self, column) for column in self.columns], self._labels()),
            lambda names, values: cls(*values, names),  # type: ignore[call-arg]
        )

    def _labels(self) -> tuple[str, ...] | None:
        return None if self.names is None else tuple(str(name) for name in self.names)

    def _with(self, values: list[Any]) -> Self:
        names = [f.name for f in fields(self)]  # type: ignore[arg-type]
        return type(self)(**dict(zip(names, [*values, None], strict=True)))

    def _as_arrays(self) -> tuple[Self, tuple[str, ...]]:
        """Return the summary with float64 arrays of the right shapes and no labels, and the names of its groups."""
        columns = {column: as_vector(getattr(self, column), column) for column in self.columns}
        names = self._labels() or tuple(str(index + 1) for index in range(len(columns["n"])))
        if {len(values) for values in columns.values()} != {len(names)}:
            lengths = ", ".join(f"{len(values)} for {column}" for column, values in columns.items())
            raise InputError(f"The summary needs one entry for each of {len(names)} groups, but has {lengths}.")
        return self._with(list(columns.values())), names

    def _require_possible(self, names: tuple[str, ...]) -> None:
        """Raise an error that names the fault if no data set has these concrete statistics."""
        spread = self._spread()
        for index, name in enumerate(names):
            row = {column: getattr(self, column)[index] for column in self.columns}
            if not (np.isfinite(list(row.values())).all() and row["n"].is_integer() and spread[index] >= 0):
                raise InputError(
                    f"Group {name} has statistics that no data set can have "
                    f"({', '.join(f'{column} = {value:g}' for column, value in row.items())}). "
                    f"All must be finite, n whole, and {self.constraint}."
                )

    def _is_whole(self) -> Any:
        """Return, for each group, whether its size is one that a sample can have."""
        return self.n % 1 == 0

    def _harmless(self) -> list[Any]:
        """Return valid columns to use in place of faulty ones: three values with mean 2 and a spread of 1."""
        return [3.0, 2.0, 1.0]

    def _spread(self) -> Any:
        """Return, for each group, a number that is 0 for constant data and negative for impossible statistics."""
        raise NotImplementedError

    def _may_be_noise(self) -> Any:
        """Return, for each group, whether its spread is no more than rounding could leave."""
        return self.n < 0


def as_vector(values: Any, subject: str) -> Any:
    """Return one number or several as a float64 vector."""
    return as_floats(as_rows(values), subject)


_NOT_GIVEN: Any = object()


@dataclass(frozen=True, init=False)
class NormalSummary(Summary):
    """Sizes, means and variances (divisor n − 1) of normal groups. ``sd=`` gives standard deviations instead.

    >>> import jaxbf
    >>> data = jaxbf.NormalSummary(n=[12, 15], mean=[4.1, 5.0], variance=[0.9, 1.3], names=("a", "b"))
    >>> jaxbf.fbf(jaxbf.Anova(), data).posterior().round(2)
    array([0.43, 0.57])
    >>> jaxbf.NormalSummary(n=[12, 15], mean=[4.1, 5.0], sd=[1.5, 2.0]).variance.tolist()
    [2.25, 4.0]
    """

    n: Any
    mean: Any
    variance: Any
    names: tuple[str, ...] | None = None
    columns = ("n", "mean", "variance")

    def __init__(
        self, n: Any, mean: Any, variance: Any = _NOT_GIVEN, names: tuple[str, ...] | None = None, *, sd: Any = None
    ) -> None:
        if (variance is _NOT_GIVEN) == (sd is None):
            raise InputError("NormalSummary needs either variance= or sd=, and not both.")
        if sd is not None:
            # Arrays keep their shape, since they may hold many data sets for vmap.
            if not isinstance(sd, jax.Array) or not is_traced(sd):
                is_flat = isinstance(sd, list | tuple) and is_traced(sd)
                sd = as_floats(sd, "sd") if is_flat else as_floats(np.ravel(sd), "sd").reshape(np.shape(sd))
            if not is_traced(sd) and (sd < 0).any():
                raise InputError(f"sd holds {sd.min():g}, but a standard deviation cannot be negative.")
            # A traced negative value keeps its sign, so that it gets a status.
            variance = sd * abs(sd)
        vars(self).update(n=n, mean=mean, variance=variance, names=names)

    def _spread(self) -> Any:
        return self.variance

    def _may_be_noise(self) -> Any:
        return abs(self.variance) ** 0.5 <= 3e-12 * abs(self.mean)


@dataclass(frozen=True)
class LognormalSummary(Summary):
    """Sizes, and the means and variances (divisor n − 1) of the natural logs of the data.

    >>> import jaxbf
    >>> data = jaxbf.LognormalSummary(n=[12, 15], log_mean=[0.2, 0.3], log_variance=[0.4, 1.9])
    >>> jaxbf.fbf(jaxbf.NormalVariances(log=True), data).posterior().round(2)
    array([0.18, 0.82])
    """

    n: Any
    log_mean: Any
    log_variance: Any
    names: tuple[str, ...] | None = None
    columns = ("n", "log_mean", "log_variance")

    def _spread(self) -> Any:
        return self.log_variance


@dataclass(frozen=True)
class GammaSummary(Summary):
    """Sizes, means, and sums of the natural logs of the data.

    >>> import jaxbf
    >>> data = jaxbf.GammaSummary(n=[16, 17], mean=[13.366, 13.249], sum_log=[13.803, 20.637])
    >>> jaxbf.fbf(jaxbf.GammaMeans(), data).posterior().round(2)
    array([0.83, 0.17])
    """

    n: Any
    mean: Any
    sum_log: Any
    names: tuple[str, ...] | None = None
    columns = ("n", "mean", "sum_log")
    constraint = "the mean positive with sum_log at most n·log(mean)"

    def _spread(self) -> Any:
        xp = self.mean.__array_namespace__()
        spread = self.n * xp.log(self.mean) - self.sum_log
        # A constant group gives zero only up to rounding.
        return xp.where(abs(spread) <= self._rounding(), 0.0, spread)

    def _rounding(self) -> Any:
        return 4e-16 * (self.n + abs(self.sum_log))


@dataclass(frozen=True)
class CorrelationSummary(Summary):
    """Pearson's correlation ``r`` of ``n`` pairs.

    >>> import jaxbf
    >>> jaxbf.jzs(jaxbf.Correlation(), jaxbf.CorrelationSummary(r=0.3, n=50)).posterior().round(2)
    array([0.01, 0.24, 0.74])
    """

    r: Any
    n: Any
    names: tuple[str, ...] | None = None
    columns = ("r", "n")

    def _as_arrays(self) -> tuple[Self, tuple[str, ...]]:
        r, n = as_vector(self.r, "r"), as_vector(self.n, "n")
        if len(r) != 1 or len(n) != 1:
            raise InputError("A CorrelationSummary holds one r and one n. For several use jax.vmap.")
        return self._with([r * np.ones(2), n * np.ones(2)]), self._labels() or ("1", "2")

    def _require_possible(self, names: tuple[str, ...]) -> None:
        if not self._is_whole().all():
            raise InputError(f"n is {self.n[0]:g}; give the number of pairs.")
        if not abs(r := self.r[0]) < 1:
            cause = "is perfect, so the Bayes factor is infinite" if abs(r) == 1 else "must lie between -1 and 1"
            raise InputError(f"The correlation r = {r:g} {cause}. Check it, or give it with more digits.")

    def _spread(self) -> Any:
        return 1.0 * (abs(self.r) < 1) - 0.5

    def _harmless(self) -> list[Any]:
        return [0.0, 9.0]
