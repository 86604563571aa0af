"""The diagnostics that become the warnings in a report."""

import math
from collections.abc import Iterator

import numpy as np

from jaxbf._display import from_log
from jaxbf._errors import Status
from jaxbf._factors.problem import Problem
from jaxbf._inputs.checked import Checked
from jaxbf._result import BayesFactors

_PAIRS_NAMED = 4
# A few rounded measurements can take just two values by chance.
_FEWEST_FOR_TWO_VALUES = 8


def status_in_words(problem: Problem, status: int) -> str:
    """Return `Status.describe`, with the values or groups at fault."""
    details = {Status.CLOSE_PAIRS: _close_pairs, Status.ROUNDING_NOISE: _noisy_groups}
    return " ".join(
        f"{flag.describe()} {details[flag](problem) if flag in details else ''}".strip() for flag in Status(status)
    )


def _close_pairs(problem: Problem) -> str:
    checked, found = problem.checked, []
    for index, (name, group) in enumerate(zip(checked.names, checked.data, strict=True)):
        x, gaps = np.unique(group), checked.gaps().of(index)
        for at in np.flatnonzero(gaps.are_close(x[:-1], x[1:])):
            closeness = (x[at + 1] - x[at]) / (gaps.close * (x[at] if gaps.relative else 1))
            found.append((closeness, f"{float(x[at])!r} and {float(x[at + 1])!r} in group {name}"))
    return f"The closest: {'; '.join(text for _, text in sorted(found)[:_PAIRS_NAMED])}." * bool(found)


def _noisy_groups(problem: Problem) -> str:
    return f"This holds for group {', '.join(np.array(problem.checked.names)[problem.checked.may_be_noise()])}."


def heaping(checked: Checked) -> Iterator[str]:
    """Yield a warning for each group whose values heap at its minimum or maximum, which suggests censoring."""
    if checked.is_summary or not (checked.model.positive or checked.model.diverges_if_constant != "never"):
        return
    for name, group in zip(checked.names, checked.data, strict=True):
        values, counts = np.unique(group, return_counts=True)
        for end, side, cause in ((-1, "largest", "the end of a test"), (0, "smallest", "a detection limit")):
            if len(values) > 2 and counts[end] >= max(3, min(0.1 * len(group), 20), 2.5 * counts[1:-1].max()):
                remedy = "mark them as censored" if end else "these tests cannot allow for it"
                yield (
                    f"In group {name}, {counts[end]} of {len(group)} values pile up at the {side} one, "
                    f"{values[end]:g}. If that is {cause}, the result is wrong; {remedy}."
                )


def two_values(checked: Checked) -> Iterator[str]:
    """Yield a warning if a test for measurements is given a response that takes only two values."""
    if not checked.model.is_continuous() or checked.n.sum() < _FEWEST_FOR_TWO_VALUES:
        return
    least, greatest = checked.extremes()
    low, high = least.min(), greatest.max()
    if low < high and all(((group == low) | (group == high)).all() for group in checked.data):
        yield (
            f"The response takes only two values, {low:g} and {high:g}, but this test is for continuous measurements. "
            'A binary outcome needs Proportions, or a logistic regression: Regression with family="binomial".'
        )


def disagreement(results: dict[str, BayesFactors]) -> Iterator[str]:
    """Yield a warning if the methods disagree on the evidence for a hypothesis against its closest rival.

    They disagree if one gives a factor of at least 3 and another gives one below 1. They also disagree if one gives a
    factor above 10, and another gives one that is below 3 and more than ten times smaller.
    """
    found = []
    if len(results) < 2:
        return
    for leader in range(len(next(iter(results.values())).log_bf)):
        margins = [(np.delete(result.log_bf[leader], leader).min(), method) for method, result in results.items()]
        (low, least), (high, most) = min(margins), max(margins)
        if (low < 0 and high >= math.log(3)) or max(low, 0) < min(math.log(3), high - math.log(10)):
            factors = f"{from_log(high)} by the {most.upper()}, but {from_log(low)} by the {least.upper()}"
            found.append((high - low, f"B of H{leader + 1} against its closest rival is {factors}"))
    if found:
        yield f"The methods disagree on the conclusion: {max(found)[1]}. Report more than one of them."
