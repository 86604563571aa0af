"""Tables with several values for each subject, and labels that join several columns."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxbf._errors import InputError
from jaxbf._inputs import columns as signs
from jaxbf._inputs.cells import Column, is_missing, label_of
from jaxbf._inputs.choices import Choices
from jaxbf._inputs.pairs import matched_places
from jaxbf._inputs.reading import Reading
from jaxbf._inputs.roles import pick
from jaxbf._inputs.summary_rows import GroupCells
from jaxbf._inputs.table_reader import TableReader


def is_crossing(name: Any, names: Sequence[Any]) -> bool:
    """Return whether a name such as "side:time" is no column, but joins those of several."""
    return isinstance(name, str) and name not in names and set(name.split(":")) <= set(map(str, names))


def with_crossed_labels(columns: list[Column], choices: Choices) -> tuple[list[Column], tuple[str, ...]]:
    """Return the columns with those that the group's name joins as one column of labels, and their names."""
    if choices.group is None or not is_crossing(choices.group, [column.name for column in columns]):
        return columns, ()
    parts = [pick(columns, name) for name in choices.group.split(":")]
    # A colon within a level, as in a time of day, would read as one more factor.
    rows = zip(*([label_of(text).replace(":", ".") for text in part.labels] for part in parts), strict=True)
    labels = ["" if any(map(is_missing, row)) else ":".join(row) for row in rows]
    crossed = replace(parts[0], name=choices.group, cells=labels, source=None, value_labels={})
    return [*(column for column in columns if column not in parts), crossed], tuple(part.name for part in parts)


def subject_column(columns: Sequence[Column]) -> Column:
    """Return the one column whose name and repeats show that it names the subjects of a table in long form."""
    found = [c for c in columns if signs.is_subject_name(c.name) and len(set(c.texts)) < len(c.cells)]
    if len(found) != 1:
        raise InputError("In long form the rows must be matched. Name the column of subjects with --subject.")
    return found[0]


def matched_reading(series: dict[str, GroupCells], subject: Column | None, reader: TableReader) -> Reading:
    """Return a value in every group for each complete subject. Without ``subject``, each row is one."""
    cells, log = list(series.values()), reader.log
    if subject is None:
        every = np.unique(np.concatenate([one.places for one in cells]))
        places = [every[~np.isnan([one.values[every] for one in cells]).all(axis=0)]] * len(cells)
    else:
        places = list(matched_places(series, subject, reader.choices, log))
    values = [
        np.where(np.isin(own, one.places), one.values[own], np.nan) for one, own in zip(cells, places, strict=True)
    ]
    for (name, one), own, numbers in zip(series.items(), places, values, strict=True):
        reader.refuse_missing(one.column, own[np.isnan(numbers)], f"is missing, so its subject lacks {name}")
    is_whole = ~np.isnan(values).any(axis=0)
    if not is_whole.all():
        log.notes.append(f"Omitted {(~is_whole).sum():,} subject(s) with a missing value.")
    arrays = {name: numbers[is_whole] for name, numbers in zip(series, values, strict=True)}
    reader.warn_of_codes(list(arrays.values()))
    # A subject counts as seen from its last row on.
    rows = np.asarray(cells[0].column.rows)[np.max(places, axis=0)[is_whole]]
    order = np.argsort(rows, kind="stable")
    arrays = {name: numbers[order] for name, numbers in arrays.items()}
    return Reading("matched", list(arrays), arrays, dict.fromkeys(arrays, rows[order]), log.notes, log.warnings)
