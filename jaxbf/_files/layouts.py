"""Which columns hold the labels and which the observations. Where the file leaves doubt, the user is asked."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxbf._errors import InputError
from jaxbf._files.cells import Column, as_label, is_missing, is_nearly_number, is_number
from jaxbf._files.options import ReadOptions
from jaxbf._files.summaries import is_summary, statistic_of
from jaxbf._inputs import columns as signs

_SAMPLED_CELLS = 5000


class Layout(NamedTuple):
    """``form`` is "long", "wide" or "summary". A single column is wide."""

    form: str
    values: list[Column]
    labels: Column | None = None


def choose_layout(columns: list[Column], named: bool, options: ReadOptions, notes: list[str]) -> Layout:
    if options.columns and (options.value or options.group or options.layout in ("long", "summary")):
        raise InputError("--columns is for wide form, and --value and --group for long form; give one or the other.")
    if options.layout == "wide" and (options.value or options.group):
        raise InputError("--value and --group are for long form; in wide form choose with --columns.")
    value, labels = (pick(columns, name) if name else None for name in (options.value, options.group))
    listed = [pick(columns, name) for name in options.columns or ()]
    chosen = [column for column in (value, labels, *listed) if column]
    if len(set(map(id, chosen))) < len(chosen):
        raise InputError("One column is chosen twice; name different ones.")
    rest = [
        c
        for c in columns
        if not any(c is taken for taken in chosen) and not _set_aside(c, columns, named, options, notes)
    ]
    if listed:
        layout = Layout("wide", listed)
    elif options.layout == "summary" or (options.layout is None and value is None and is_summary(rest)):
        others = [
            column
            for column in rest
            if not statistic_of(column) and (not _is_numeric(column) or signs.is_label_name(column.name))
        ]
        layout = Layout(
            "summary", [column for column in rest if statistic_of(column)], labels or next(iter(others), None)
        )
    elif options.layout == "wide":
        layout = Layout("wide", rest)
    else:
        layout = _raw_layout(rest, value, labels, named, options.layout == "long")
    if unused := [c.name for c in rest if not any(c is used for used in (*layout.values, layout.labels))]:
        notes.append(f"Columns not used: {', '.join(map(repr, unused))}.")
    return layout


def pick(columns: Sequence[Column], name: str) -> Column:
    """By exact name, else by name in any case, else by number."""
    for fold in (str, lambda text: " ".join(text.casefold().split())):
        if len(found := [column for column in columns if fold(column.name) == fold(name)]) == 1:
            return found[0]
        if found:
            raise InputError(f"Several columns are named {name!r}; choose by number, from 1.")
    if re.fullmatch(r"[1-9]\d{0,5}", name, re.ASCII) and int(name) <= len(columns):
        return columns[int(name) - 1]
    raise InputError(f"There is no column {name!r}; the columns are {_listed(columns)}.")


def _listed(columns: Sequence[Column]) -> str:
    return ", ".join(repr(column.name) for column in columns[:12]) + ", …" * (len(columns) > 12)


def _set_aside(column: Column, columns: list[Column], named: bool, options: ReadOptions, notes: list[str]) -> bool:
    if all(map(is_missing, column.cells)):
        if signs.words(column.name) == ["group"] and not options.columns:
            raise column.fault(0, "is a missing label, as are all others. Fill them in, or choose with --columns.")
        if not column.name.startswith("column "):
            notes.append(f"Column {column.name!r} is empty, and was skipped.")
        return True
    censoring = signs.censoring(column.name, map(as_label, column.cells)) if len(columns) > 1 else None
    if censoring == "marked" and not options.ignore_censoring:
        raise InputError(
            f"Column {column.name!r} seems to mark censored values, and these tests assume complete data. "
            "If it means something else, pass --ignore-censoring, or --group to group by it."
        )
    if censoring:
        notes.append(f"Column {column.name!r} may mark censoring; every value was taken as observed.")
        return True
    is_index = named and (column.name == "column 1" or signs.is_index_name(column.name))
    if is_index and len(columns) > 1 and signs.is_row_number(_codes(column)) and not is_summary(columns):
        notes.append(f"Column {column.name!r} numbers the rows, and was skipped.")
        return True
    return False


def _is_numeric(column: Column) -> bool:
    present = [cell for cell in column.cells[:_SAMPLED_CELLS] if not is_missing(cell)]
    return 2 * sum(map(is_number, present)) >= len(present)


def _codes(column: Column) -> np.ndarray:
    """Rough values, which are enough to see a pattern before the decimal mark is known."""
    texts = (as_label(cell).replace(",", ".") for cell in column.cells)
    return np.array([float(text) if re.fullmatch(r"-?\d+\.?\d*", text, re.ASCII) else np.nan for text in texts])


def _repeats(column: Column) -> bool:
    return len(set(column.cells)) < len(column.cells)


def _raw_layout(rest: list[Column], value: Column | None, labels: Column | None, named: bool, is_long: bool) -> Layout:
    numeric = [column for column in rest if _is_numeric(column)]
    if not numeric and value is None:
        # The column that comes nearest is read, so that the message names a cell.
        nearest = sorted(rest, key=lambda column: sum(map(is_nearly_number, column.cells[:_SAMPLED_CELLS])))
        numeric = nearest[-1:]
    text = [column for column in rest if not any(column is other for other in numeric)]
    choices = f"For long form pass --value and --group; for wide form --columns. The columns are {_listed(rest)}."

    if value is None and (len(numeric) == 1 or text or labels or is_long or len(numeric) == 2):
        plain = [column for column in numeric if not signs.is_label_name(column.name)]
        by_name = [column for column in numeric if signs.is_value_name(column.name)]
        if len(numeric) == 1:
            value = numeric[0]
        elif len(plain) == 1 and (by_name or labels or is_long or any(map(_is_group_column, rest))):
            value = plain[0]
        elif text or labels or is_long or not numeric:
            raise InputError(f"It is not clear which column holds the observations. {choices}")
    if value is None:
        _require_wide(numeric, named, choices)
        return Layout("wide", numeric)

    others = [column for column in rest if column is not value]
    if labels is None and others:
        likely = [
            c
            for c in others
            if _repeats(c) and (not _is_numeric(c) or signs.is_label_name(c.name) or (is_long and len(others) == 1))
        ]
        likely = [column for column in others if _is_group_column(column)] or likely
        if len(likely) > 1 or (
            not likely and any(signs.looks_like_labels(c.name, _codes(c)) and _repeats(c) for c in others)
        ):
            raise InputError(
                "It is not clear which column holds the group labels; pass --group, or --columns for one group. "
                f"The columns are {_listed(rest)}."
            )
        labels = next(iter(likely), None)
    return Layout("long", [value], labels) if labels else Layout("wide", [value])


def _is_group_column(column: Column) -> bool:
    return signs.words(column.name) in (["group"], ["label"]) and (_repeats(column) or not _is_numeric(column))


def _require_wide(columns: list[Column], named: bool, choices: str) -> None:
    codes = list(map(_codes, columns))
    for column, values in zip(columns, codes, strict=True):
        if signs.looks_like_labels(column.name, values, len(columns)):
            raise InputError(f"Column {column.name!r} could hold numeric labels or data. {choices}")
    if not named and len(columns) == 3 and (codes[0] % 1 == 0).all() and (codes[2] % 1 > 0).any():
        raise InputError(
            "The three columns could be groups, or n, mean and spread. Add a header, or pass --layout wide."
        )
