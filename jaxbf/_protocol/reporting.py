"""What reports and studies say about a model."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxbf._engine.settings import is_traced
from jaxbf._protocol.mathematics import Term


class _Outcome(NamedTuple):
    statistic: Any
    pvalue: Any


class ClassicalTest(_Outcome):
    """A frequentist test's result, as the pair (statistic, pvalue).

    Attributes:
        name: The test's usual name.
        symbol: The letter of its statistic, such as "t".
        df: Its degrees of freedom: none, one or two numbers.

    >>> import jaxbf
    >>> report = jaxbf.analyze(jaxbf.NormalVariances(), [[1.2, 0.8, 1.9, 0.4], [2.1, 3.3, 1.1]])
    >>> print(f"{report.classical['f_test'].pvalue:.2f}")
    0.39
    """

    # These are not fields, so that the result still unpacks as a pair.
    name: str = ""
    symbol: str = "statistic"
    df: tuple[Any, ...] = ()

    def named(self, name: str, symbol: str | None = None, *df: Any) -> "ClassicalTest":
        """Return the same result with this name and, if they are given, this symbol and these degrees of freedom."""
        test = ClassicalTest(*self)
        test.name, test.symbol, test.df = name, symbol or self.symbol, df or self.df
        return test


class Decisions(NamedTuple):
    """The index of the hypothesis that a classical test picks in each of its outcomes, or None if it picks none."""

    unrejected: int | None = None
    negative: int | None = None
    positive: int | None = None


class Estimate(NamedTuple):
    """A parameter's posterior median, and the ends of the interval with 2.5% of its posterior on either side.

    >>> import jaxbf
    >>> report = jaxbf.analyze(jaxbf.NormalVariances(), [[1.2, 0.8, 1.9, 0.4], [2.1, 3.3, 1.1]])
    >>> report.estimates[0].name, round(report.estimates[0].median, 2)
    ('variance of 1', 0.52)
    """

    name: str
    median: float
    low: float
    high: float


class Finding(NamedTuple):
    """What a conclusion adds to a hypothesis: the direction in words, if there is one, and the effects to quote."""

    direction: str | None
    effects: list[Estimate]


class Estimated(NamedTuple):
    """What a report holds on the data: their statistics, the groups' names, the groups, and the results."""

    statistics: Any
    names: Sequence[str]
    data: Any
    estimates: list[Estimate]
    effects: list[Estimate]


class Reporting:
    """A test's name, its hypotheses, and what is shown beside its Bayes factors.

    Attributes:
        title: The test's name in reports.
        compared: What a test of groups compares, such as "mean". Its first `estimates` are then those of the groups.
        biased: Methods that `advice` warns against. A report concludes by another, and only notes it when they
            disagree with the rest.
        fitted_families: For a plot of lifetimes: each distribution to fit ("exponential", "weibull", "gamma",
            "lognormal" or "genexp"), with one shape for all groups and a scale for each.
    """

    title: ClassVar[str] = "A default Bayes factor test"
    fitted_families: ClassVar[tuple[str, ...]] = ()
    compared: ClassVar[str | None] = None
    biased: ClassVar[tuple[str, ...]] = ()

    def hypotheses(self, names: Sequence[str]) -> tuple[str, ...]:
        """Return the hypotheses in words, for groups with these names."""
        raise NotImplementedError

    def directions(self) -> tuple[int, int, int] | None:
        """Return the indices of the hypotheses <, = and > about one quantity, or None if there are no such three."""
        return (0, 1, 2) if getattr(self, "union", None) == (0, 2) else None

    def nulls(self, hypotheses: int) -> tuple[int, ...]:
        """Return the indices of the hypotheses that have an equality."""
        null = self.decisions(None, hypotheses).unrejected
        return () if null is None else (null,)

    def finding(self, found: Estimated, hypothesis: int) -> Finding:
        """Return the direction and the effects that a conclusion about this hypothesis quotes."""
        names, own = found.names, found.estimates[: len(found.names)]
        if self.compared is None or len(own) < max(len(names), 2):
            return Finding(None, found.effects[:1])
        return ranking(self.compared, names, own, found.effects)

    def provisos(self) -> list[str]:
        """Return sentences without which a conclusion could be misread, such as which outcome the odds are of."""
        return []

    def effects(self, statistics: Any, names: Sequence[str], data: Any, estimates: list[Estimate]) -> list[Estimate]:
        """Return what a paper would report, the most important first. By default these are the `estimates`."""
        return estimates

    def plotted(self, statistics: Any, names: Sequence[str], data: Any, estimates: list[Estimate]) -> list[Estimate]:
        """Return estimates that can share one axis. By default these are the `estimates`."""
        return estimates

    def plots_ratios(self) -> bool:
        """Return whether the `plotted` estimates are ratios, which belong on a log axis."""
        return False

    def null_value(self, groups: int) -> float | None:
        """Return the value that a null hypothesis gives to a `plotted` quantity, for a line in the plot; or None."""
        return None

    def estimates(self, statistics: Any, names: Sequence[str], data: Any) -> list[Estimate]:
        """Return estimates of the tested parameters, under the widest hypothesis.

        ``data`` are the groups as a list, or their summary.
        """
        return []

    def covariance(self, statistics: Any) -> Any:
        """Return the covariance matrix of the `estimates` if their posterior is taken to be normal, or else None."""
        return None

    def why_not(self, method: str) -> str | None:
        """Return why these hypotheses rule out a method that the model otherwise has, or None if they do not."""
        return None

    def has_orderings(self) -> bool:
        """Return whether a hypothesis is an inequality."""
        return False

    def objections(self, statistics: Any, names: Sequence[str], data: Any) -> list[str]:
        """Return the checks that show the test's answer to be void, each with a remedy. A report then draws none.

        The statistics are NumPy arrays, and ``data`` are the groups as a list, or their summary.
        """
        return []

    def cautions(self, statistics: Any, names: Sequence[str]) -> list[str]:
        """Return warnings about assumptions that the data call into question. The statistics are NumPy arrays."""
        return []

    def cautions_on_values(self, data: Sequence[Any], names: Sequence[str]) -> list[str]:
        """Return the warnings that need the groups of raw data, and not only their statistics."""
        return []

    def impossible_value(self, data: Sequence[Any], names: Sequence[str]) -> str | None:
        """Return a sentence on an observation that the likelihood rules out, if any, to explain a failed integral."""
        return None

    def true_hypothesis(self, family: str, parameters: dict[str, Any]) -> int | None:
        """Return the index of the hypothesis that holds for a study's distribution, or None if none does.

        ``family`` is a name such as "Normal", and each parameter an array with a value for each group. Under a design
        prior the arrays are traced, and the result is then a traced index, with -1 in place of None.
        """
        return None

    def true_hypotheses(self, family: str, parameters: dict[str, Any]) -> Any:
        """Return a flag for each hypothesis that is true, or None for a model in which at most one can be."""
        return None

    def for_methods(self, methods: Sequence[str]) -> Any:
        """Return the model that reads a study's truth as these methods read its hypotheses."""
        return self

    def mean_landmarks(self, statistics: Any) -> tuple[int, Any, Any] | None:
        """Return the index of the hypothesis "mean = mu0", the groups' means, and their standard errors.

        Only a model whose sole parameter is mu0 defines this. Others return None.
        """
        return None

    def advice(self) -> list[str]:
        """Return sentences for the report that apply whatever the data are."""
        return []

    def classical_tests(self, statistics: Any) -> dict[str, ClassicalTest]:
        """Return frequentist tests by name. Reports pass NumPy arrays, and studies pass traced ones."""
        return {}

    def censored_tests(self, lives: Any) -> dict[str, ClassicalTest]:
        """Return the classical tests of censored data by name, from their `SurvivalData`."""
        return {}

    def terms(self) -> tuple[Term, ...]:
        """Return the terms that can be left out."""
        return ()

    def decisions(self, test: str | None, hypotheses: int) -> Decisions:
        """Return which of the hypotheses the named classical test picks. None stands for the overall test."""
        if (found := self.directions()) is None:
            return Decisions(0, 1, 1) if hypotheses == 2 else Decisions()
        below, equal, above = found
        # Only a t or z statistic has a sign that gives the direction.
        return Decisions(equal, below, above) if test and test.startswith(("t_test", "z_test")) else Decisions(equal)


def ranking(what: str, names: Sequence[str], own: list[Estimate], effects: list[Estimate]) -> Finding:
    """Return the finding that names the groups with the highest and the lowest of these estimates."""
    high, low = (int(pick([one.median for one in own])) for pick in (np.argmax, np.argmin))
    if len(names) == 2:
        return Finding(f"the {what} is higher in {names[high]} than in {names[low]}", effects[:1])
    return Finding(f"the {what} is highest in {names[high]} and lowest in {names[low]}", [own[high], own[low]])


def all_equal(values: Any) -> Any:
    same = (values == values[0]).all()
    return same if is_traced(same) else bool(same)


def index_if(applies: Any, index: Any) -> Any:
    """Return the index of a true hypothesis if it applies, and otherwise None, or -1 if the values are traced."""
    if is_traced((applies, index)):
        return jnp.where(applies, index, -1)
    return int(index) if applies else None


def index_by_equality(values: Any, applies: Any = True) -> Any:
    """Return the true one of two hypotheses: that all the values are equal, and that they are not."""
    return index_if(applies, 1 - all_equal(values))


def side_of_zero(difference: Any) -> Any:
    """Return the true one of three hypotheses: that the difference is negative, zero and positive."""
    return index_if(True, 1 + 1 * (difference > 0) - 1 * (difference < 0))


def listed(names: Sequence[str]) -> str:
    """Return a phrase that names the groups, such as "groups A, B and C"."""
    if len(names) > 8:
        return f"the {len(names)} groups {names[0]}, {names[1]}, …, {names[-1]}"
    return f"group {names[0]}" if len(names) == 1 else f"groups {', '.join(names[:-1])} and {names[-1]}"


# The observations of a design by the levels of its factors, for post hoc comparisons and plots.


class CellData(NamedTuple):
    """Each subject's mean in each cell.

    Attributes:
        levels: Each factor's levels. The one factor of plain groups or conditions has the name "".
        groups, cells: For each factor, its code in each group of subjects, or in each cell within a subject.
        values: For each group, a row for each subject and a column for each cell, with NaN where one is missing.
    """

    levels: Mapping[str, Sequence[str]]
    groups: Mapping[str, np.ndarray]
    cells: Mapping[str, np.ndarray]
    values: Sequence[np.ndarray]

    def renamed(self, name: str) -> "CellData":
        """Return the data of one factor under this name."""
        levels, groups, cells = ({name: part[""]} if part else {} for part in (self.levels, self.groups, self.cells))
        return CellData(levels, groups, cells, self.values)  # type: ignore[arg-type]

    def subject_means(self, at: Mapping[str, int]) -> np.ndarray:
        """Return the mean over the cells at these levels, for each subject in the groups at those levels."""
        shape = len(self.values), self.values[0].shape[1]
        groups, cells = (
            np.all([np.ones(size, bool), *(codes == at[name] for name, codes in own.items() if name in at)], axis=0)
            for own, size in zip((self.groups, self.cells), shape, strict=True)
        )
        return np.concatenate(
            [[], *(self.values[group][:, cells].mean(axis=1) for group in np.flatnonzero(groups).tolist())]
        )

    def places(self) -> list[dict[str, int]]:
        """Return the codes of all the factors in each cell of each group."""
        return [
            {
                name: int(self.groups[name][group] if name in self.groups else self.cells[name][cell])
                for name in self.levels
            }
            for group, cell in np.ndindex(len(self.values), self.values[0].shape[1])
        ]

    def means(self) -> list[Estimate]:
        """Return the mean at each of the `places`, with the t interval from that cell's variance within the groups."""
        from scipy import special

        with np.errstate(all="ignore"):
            n = np.array([(own == own).sum(axis=0) for own in self.values])
            means = np.array([np.nansum(own, axis=0) for own in self.values]) / n
            squares = sum(np.nansum((own - mean) ** 2, axis=0) for own, mean in zip(self.values, means, strict=True))
            freedom = np.maximum(n - 1.0, 0).sum(axis=0)
            halves = special.stdtrit(freedom, 0.975) * np.sqrt(squares / freedom / n)
        names = (":".join(self.levels[name][code] for name, code in place.items()) for place in self.places())
        own = zip(names, means.ravel().tolist(), halves.ravel().tolist(), strict=True)
        return [
            Estimate(f"mean of {name}" if name else "mean", mean, mean - half, mean + half) for name, mean, half in own
        ]
