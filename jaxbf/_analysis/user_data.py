"""The data that `analyze` and its like take, and the diagnostics that become warnings about them."""

import math
import os
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxbf._display import from_log
from jaxbf._engine.settings import is_traced, to_numpy
from jaxbf._errors import InputError, Status
from jaxbf._factors.problem import Problem
from jaxbf._inputs.checked import Checked
from jaxbf._inputs.checks import check_inputs, check_model, is_table_for, named_groups
from jaxbf._inputs.kinds import unwrapped
from jaxbf._protocol.model import Model
from jaxbf._protocol.sample import epsilon_of
from jaxbf._protocol.summaries import Summary
from jaxbf._result import BayesFactors
from jaxbf._tables.frames import is_frame, is_grouped, require_one_index
from jaxbf._tables.layouts.matched import differences
from jaxbf._tables.options import checked_options
from jaxbf._tables.pipeline import read_for
from jaxbf._tables.reading import Reading

# The data that `analyze` and its like take: arrays, a frame or a file, with the options of `read`.

_CONTAINERS = {"event": "Censored(time, event)", "exposure": "Counts(count, exposure)"}


def check_user_data(model: Model, data: Any, nan_policy: str = "raise", paired: Any = False, **options: Any) -> Checked:
    """Return the checked model and data for a function such as `analyze`, which also takes tables.

    The options are those of `read`. Unlike `check_inputs`, this needs concrete values.
    """
    model, given = check_model(model), {name: value for name, value in options.items() if value is not None}
    if isinstance(given.get("value"), list):
        given |= {"value": listed[0]} if len(listed := given.pop("value")) == 1 else {"columns": listed}
    if paired is not None and not isinstance(paired, bool | np.bool_):
        given["subject"] = paired
    is_paired = bool(paired is not None and paired is not False and not model.data_kind.shares_rows)
    chosen = checked_options(nan_policy=nan_policy, paired=is_paired and "subject" not in given, **given)
    is_file = isinstance(data, str | os.PathLike)
    if is_file and not os.path.exists(data):
        raise InputError(f"There is no file {os.fspath(data)[:200]!r}. Pass a file's path, a frame, or arrays.")
    if isinstance(data, Reading):
        if given:
            raise InputError(f"The table has been read already, so give {next(iter(given))}= to read().")
    elif is_file or is_frame(data) or is_table_for(model, data) or (given and isinstance(data, Mapping)):
        data = read_for(model, data, chosen)
    elif given:
        hint = next((f" For arrays, pass each group as jaxbf.{_CONTAINERS[x]}." for x in given if x in _CONTAINERS), "")
        raise InputError(
            f"{next(iter(given))}= is for the columns of a data frame or a file, but the data are a "
            f"{type(data).__name__}.{hint * (not model.data_kind.has_predictors)}"
        )
    elif not model.data_kind.reads_frames and _is_named_series(data):
        data = {data.name: data}
    if is_paired:
        model, data = model.for_pairs(), data if getattr(data, "_is_paired", False) else _differences(data)
    if is_traced(model) or is_traced(data):
        raise InputError("This function needs concrete values. Under jit, vmap or grad use fbf, aibf and so on.")
    checked = check_inputs(model, data, nan_policy)
    return replace(checked, notes=(*data.notes, *checked.notes)) if isinstance(data, Reading) else checked


def _is_named_series(data: Any) -> bool:
    is_named = not is_grouped(data) and hasattr(data, "to_numpy") and isinstance(getattr(data, "name", None), str)
    return bool(is_named and data.name and np.asarray(data).dtype != object)


def _differences(data: Any) -> dict[str, np.ndarray]:
    """Return the one group of the differences of two paired arrays."""
    if isinstance(data, Summary) or unwrapped(data)[1] or is_traced(data):
        raise InputError("Pass paired=True with two plain arrays, or a frame with the column that matches its rows.")
    names, groups = named_groups(data)
    if len(names) != 2 or len(groups[0]) != len(groups[1]):
        sizes = ", ".join(f"{len(group)} in group {name}" for name, group in zip(names, groups, strict=True))
        raise InputError(
            f"Paired data are two groups of the same length, and these have unmatched values: {sizes}. "
            "Put each pair at the same place, with NaN where one is missing."
        )
    given = list(data.values() if isinstance(data, Mapping) else data)
    require_one_index(given)
    kind = np.float32 if any(epsilon_of(part) > 1e-10 for part in given) else np.float64
    return {" − ".join(names): differences(*(group.astype(kind) for group in groups))}


# Diagnostics, which become the warnings in a report.

NO_CONCLUSION = "No conclusion can be drawn."
_PAIRS_NAMED = 4
# A few rounded measurements can take just two values by chance.
_FEWEST_FOR_TWO_VALUES = 8


def objections(problem: Problem) -> list[str]:
    """Return the model's checks that show its answer for these data to be void."""
    checked, statistics = problem.checked, to_numpy(problem.prepared.statistics)
    with np.errstate(all="ignore"):
        return checked.model.objections(statistics, checked.names, checked.groups())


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
