"""The forms in which a user gives counts by category, brought to a `CountTable` or to groups of outcomes."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from jaxbf._arguments import as_matrix
from jaxbf._engine.settings import is_traced, namespace
from jaxbf._errors import InputError
from jaxbf._observations import Rows, Trials
from jaxbf._protocol.columns import as_outcomes, unwrapped
from jaxbf._protocol.summaries import Summary, as_vector
from jaxbf._tables.options import Options
from jaxbf._tables.pipeline import load, read_table
from jaxbf._tables.reading import Reading
from jaxbf._tables.totals import without_margins

# Lists of zeros and ones that are longer than this are outcomes, and no rows of counts.
_LONGEST_ROW = 4
_BINARY = "success", "failure"


@dataclass(frozen=True)
class CountTable(Summary):
    """Counts with a row for each group, whose total is in ``n``, and a column for each category."""

    n: Any
    counts: Any
    names: tuple[str, ...] | None = None
    columns = ("n", "counts")

    def _as_arrays(self) -> tuple[Self, tuple[str, ...]]:
        return self._with([self.n, self.counts]), self._labels() or tuple(str(at + 1) for at in range(len(self.n)))

    def _require_possible(self, names: tuple[str, ...]) -> None:
        """Do nothing, since the counts were checked before their margins were looked for."""

    def _spread(self) -> Any:
        is_valid = ((self.counts >= 0) & (self.counts % 1 == 0)).all(axis=1)
        return namespace(self.counts).where(is_valid, 1.0, -1.0)

    def _harmless(self) -> list[Any]:
        return [2.0 * self.counts.shape[1], 2.0]


class Categorical(NamedTuple):
    """A `CountTable` or groups of outcomes, with the names of the categories and how they were read.

    There is a ``question`` for the user if nothing says which of two categories is the success.
    """

    data: Any
    categories: tuple[str, ...] | None
    question: str | None = None
    notes: tuple[str, ...] = ()
    omitted: int = 0
    rows: Any = None


def categorical(data: Any, nan_policy: str) -> Categorical:
    """Return the data of a test of proportions. Groups that come in containers are left to the usual checks."""
    if _are_labels(data):
        options = Options("outcome", "group", layout="counts", nan_policy=nan_policy)
        data = read_table(load({"group": data[0], "outcome": data[1]}, options))
    if isinstance(data, Reading):
        return _from_reading(data)
    if isinstance(data, Trials):
        successes = as_vector(data.successes, "successes")
        trials = as_vector(data.trials, "trials") if np.ndim(data.trials) else data.trials + 0 * successes
        if len(trials) != len(successes) or (not is_traced(data) and (successes > trials).any()):
            raise InputError("Each group needs its successes, and a number of trials that is at least as large.")
        labels = getattr(data.successes, "index", None) if hasattr(data.successes, "iloc") else None
        counts = namespace(successes, trials).stack([successes, trials - successes], axis=1)
        return _table(counts, labels, "keep")._replace(categories=_BINARY)
    if isinstance(data, Summary) or unwrapped(data)[1]:
        return Categorical(data, None)
    names, rows = (list(data), list(data.values())) if isinstance(data, Mapping) else (None, data)
    if isinstance(rows, list | tuple) and rows and np.ndim(rows[0]) and _are_outcomes(rows):
        groups = list(map(_as_numbers, rows))
        return Categorical(dict(zip(names, groups, strict=True)) if names else groups, _BINARY)
    if np.ndim(rows if not isinstance(rows, list | tuple) else rows[:1]) == 1 and _are_outcomes([rows], 2):
        return Categorical([_as_numbers(rows)], _BINARY)
    return _table(as_matrix(rows, "The table"), names, None)


def _as_numbers(outcomes: Any) -> Any:
    return 1.0 * outcomes if is_traced(outcomes) else as_outcomes(outcomes)


def _are_labels(data: Any) -> bool:
    """Return whether the data are two columns, of which the first holds text."""
    is_pair = isinstance(data, list | tuple) and len(data) == 2 and all(hasattr(part, "__len__") for part in data)
    return is_pair and not is_traced(data) and any(isinstance(x, str) for part in data for x in list(part[:20]))


def _are_outcomes(rows: Any, longest: int = _LONGEST_ROW) -> bool:
    """Return whether these sequences hold a 0 or a 1 for each observation, and are no rows of counts."""
    if is_traced(rows):
        if (kinds := {str(getattr(row, "dtype", "list")) for row in rows}) not in ({"list"}, {"bool"}):
            raise InputError("Under jit, vmap or grad pass counts as one 2-D array, and outcomes as boolean arrays.")
        return kinds == {"bool"}
    if all(np.asarray(row).dtype == bool for row in rows):
        return True
    values = np.concatenate([as_vector(as_outcomes(row), "The table") for row in rows])
    is_short = len(set(map(len, rows))) == 1 and len(rows[0]) <= (
        longest if isinstance(rows[0], list | tuple) else min(longest, 2)
    )
    return not is_short and bool(np.isin(values[~np.isnan(values)], (0, 1)).all())


def _table(counts: Any, labels: Any, totals: str | None) -> Categorical:
    counts, notes = counts[None] if counts.ndim == 1 else counts, list[str]()
    if counts.ndim != 2 or counts.shape[1] < 2:
        raise InputError(
            f"The table has the shape {counts.shape}. Give a row for each group and a column for each outcome, or "
            "jaxbf.Trials(successes, trials)."
        )
    names = [str(at + 1) for at in range(len(counts))] if labels is None else list(map(str, labels))
    categories = [f"column {at + 1}" for at in range(counts.shape[1])]
    if not is_traced(counts):
        for row, column in np.argwhere(~((counts >= 0) & (counts < np.inf) & (counts == np.floor(counts))))[:1]:
            what = "negative" if counts[row, column] < 0 else "no whole number"
            raise InputError(
                f"The count in row {names[row]}, column {column + 1} is {counts[row, column]:g}, which is {what}. Give "
                "counts, and not shares or percentages; an empty cell is 0."
            )
        try:
            counts, names, categories = without_margins(counts, names, categories, totals, notes)
        except InputError as error:
            raise InputError(f"{error} For that, give the table as a data frame.") from None
    table = CountTable(counts.sum(axis=1), counts, tuple(names))
    return Categorical(table, tuple(categories), notes=tuple(notes))


def _from_reading(reading: Reading) -> Categorical:
    categories, arrays, question = reading._outcomes, reading.arrays, reading._open_success
    if reading.form == "counts":
        counts = np.array(list(arrays.values()), float).reshape(len(arrays), len(categories))
        return Categorical(
            CountTable(counts.sum(axis=1), counts, tuple(arrays)), categories, question, omitted=reading._omitted
        )
    groups: dict[str, Any] = {name: 1.0 * (codes == 0) for name, codes in arrays.items()}
    if len(categories) > 2:
        groups = {name: Rows(np.eye(len(categories))[codes], groups[name]) for name, codes in arrays.items()}
    return Categorical(groups, categories, question, omitted=reading._omitted, rows=list(reading.rows.values()))
