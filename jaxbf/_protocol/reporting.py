"""What reports and studies say about a model."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple


class ClassicalTest(NamedTuple):
    """A frequentist test's result.

    >>> import jaxbf
    >>> report = jaxbf.analyze(jaxbf.NormalVariances(), [[1.2, 0.8, 1.9, 0.4], [2.1, 3.3, 1.1]])
    >>> print(f"{report.classical['f_test'].pvalue:.2f}")
    0.39
    """

    statistic: Any
    pvalue: Any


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


class Reporting:
    """A test's name, its hypotheses, and what is shown beside its Bayes factors.

    Attributes:
        title: The test's name in reports.
        biased: Methods that `advice` warns against. A report only notes it when they disagree with the rest.
        fitted_families: For a plot of lifetimes: each distribution to fit ("exponential", "weibull", "gamma",
            "lognormal" or "genexp"), with one shape for all groups and a scale for each.
    """

    title: ClassVar[str] = "A default Bayes factor test"
    fitted_families: ClassVar[tuple[str, ...]] = ()
    biased: ClassVar[tuple[str, ...]] = ()

    def hypotheses(self, names: Sequence[str]) -> tuple[str, ...]:
        """Return the hypotheses in words, for groups with these names."""
        raise NotImplementedError

    def estimates(self, statistics: Any, names: Sequence[str], data: Any) -> list[Estimate]:
        """Return estimates of the tested parameters, under the widest hypothesis.

        ``data`` are the groups as a list, or their summary.
        """
        return []

    def why_not(self, method: str) -> str | None:
        """Return why these hypotheses rule out a method that the model otherwise has, or None if they do not."""
        return None

    def has_orderings(self) -> bool:
        """Return whether a hypothesis is an inequality, for which the AFBF is to be preferred."""
        return False

    def cautions(self, statistics: Any, names: Sequence[str]) -> list[str]:
        """Return warnings about assumptions that the data call into question. The statistics are NumPy arrays."""
        return []

    def impossible_value(self, data: Sequence[Any], names: Sequence[str]) -> str | None:
        """Return a sentence on an observation that the likelihood rules out, if any, to explain a failed integral."""
        return None

    def true_hypothesis(self, family: str, parameters: dict[str, Any]) -> int | None:
        """Return the index of the hypothesis that holds for a study's distribution, or None if none does.

        ``family`` is a name such as "Normal", and each parameter an array with a value for each group.
        """
        return None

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


def all_equal(values: Any) -> bool:
    return bool((values == values[0]).all())


def listed(names: Sequence[str]) -> str:
    """Return a phrase that names the groups, such as "groups A, B and C"."""
    if len(names) > 8:
        return f"the {len(names)} groups {names[0]}, {names[1]}, …, {names[-1]}"
    return f"group {names[0]}" if len(names) == 1 else f"groups {', '.join(names[:-1])} and {names[-1]}"
