"""From a file to groups of observations or summary statistics, with an account of how it was read."""

import sys
import unicodedata
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxbf._errors import InputError
from jaxbf._files.cells import Column, as_label, decimal_mark, numbers
from jaxbf._files.layouts import Layout, choose_layout
from jaxbf._files.options import MAX_BYTES, ReadOptions
from jaxbf._files.summaries import read_statistics
from jaxbf._files.table import find_columns
from jaxbf._files.text import text_rows
from jaxbf._files.workbook import workbook_rows


class Reading(NamedTuple):
    """For raw data, ``arrays`` maps groups to values, with NaN for those to omit, and ``rows`` to their rows in
    the file. For a summary it maps statistics to a value for each of the ``groups``."""

    form: str
    groups: list[str]
    arrays: dict[str, np.ndarray]
    rows: dict[str, np.ndarray]
    notes: list[str]


def read_file(name: str, options: ReadOptions) -> Reading:
    """The name "-" stands for standard input."""
    notes: list[str] = []
    content = _content(name)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("The file is an old (.xls) or encrypted workbook. Save it as .xlsx or CSV.")
    is_workbook = content.startswith(b"PK\x03\x04")
    rows, delimiter = (
        (workbook_rows(content, options, notes), None) if is_workbook else text_rows(content, options, notes)
    )
    columns, named = find_columns(rows, options.header, notes)
    layout = choose_layout(columns, named, options, notes)

    def parse(chosen: list[Column]) -> list[np.ndarray]:
        mark = options.decimal or decimal_mark(chosen, delimiter)
        if mark == "," and any("," in str(cell) for column in chosen for cell in column.cells):
            notes.append("The decimal mark is a comma.")
        return [numbers(column, mark) for column in chosen]

    if layout.form == "summary":
        return _summary(layout, read_statistics(layout.values, parse), options, notes)
    values = parse(layout.values)
    members = _long(layout, options, notes) if layout.labels else _wide(layout, values, notes)
    groups = _selected(list(members), options.groups, notes)
    arrays, places = {}, {}
    for group in groups:
        place, index = members[group]
        arrays[group], places[group] = values[place][index], np.array(layout.values[place].rows)[index]
        if options.nan_policy != "omit" and (missing := np.isnan(arrays[group])).any():
            raise layout.values[place].fault(
                index[missing.argmax()], f"is a missing value in group {group}. Fill it in, or pass --nan-policy omit."
            )
    return Reading(layout.form, groups, arrays, places, notes)


def _content(name: str) -> bytes:
    if name == "-":
        content = sys.stdin.buffer.read(MAX_BYTES + 1)
    else:
        with Path(name).open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    if len(content) > MAX_BYTES:
        raise InputError(
            f"The file is above the limit of {MAX_BYTES // 10**6} MB. "
            "Give summary statistics, or use jaxbf from Python."
        )
    return content


def _label(cell: str | float) -> str:
    return " ".join(unicodedata.normalize("NFC", as_label(cell)).split())


def _long(layout: Layout, options: ReadOptions, notes: list[str]) -> dict[str, tuple[int, np.ndarray]]:
    """For each group, its column of values and its places there."""
    assert layout.labels is not None
    notes.append(f"Long form: values from {layout.values[0].name!r}, groups from {layout.labels.name!r}.")
    members: dict[str, list[int]] = {}
    labels = {cell: _label(cell) for cell in set(layout.labels.cells)}
    for index, cell in enumerate(layout.labels.cells):
        members.setdefault(labels[cell], []).append(index)
    if unlabelled := members.pop("", []):
        if options.nan_policy != "omit":
            raise layout.labels.fault(unlabelled[0], "is a missing label. Fill it in, or pass --nan-policy omit.")
        notes.append(
            f"Omitted {len(unlabelled):,} row(s) without a label, first row {layout.labels.rows[unlabelled[0]]}."
        )
    if len({label.casefold() for label in members}) < len(members):
        notes.append("Some labels differ only in case; they were kept apart.")
    return {label: (0, np.array(index)) for label, index in members.items()}


def _wide(layout: Layout, values: list[np.ndarray], notes: list[str]) -> dict[str, tuple[int, np.ndarray]]:
    names = _distinct([_label(column.name) for column in layout.values])
    if len(names) == 1:
        notes.append(f"One group: values from {names[0]!r}.")
        return {names[0]: (0, np.arange(len(values[0])))}
    notes.append("Wide form: each column is a group, and blanks below its last value are padding.")
    lengths = [np.flatnonzero(~np.isnan(column)).max(initial=-1) + 1 for column in values]
    return {name: (place, np.arange(lengths[place])) for place, name in enumerate(names)}


def _summary(layout: Layout, statistics: dict[str, np.ndarray], options: ReadOptions, notes: list[str]) -> Reading:
    if not statistics:
        raise InputError("A summary needs a header with n, mean, and variance or sd.")
    notes.append(
        f"Summary statistics from {', '.join(repr(column.name) for column in layout.values)}; "
        "variances have divisor n - 1."
    )
    labels = layout.labels.cells if layout.labels else [""] * len(layout.values[0].cells)
    names = _distinct([_label(cell) or str(place + 1) for place, cell in enumerate(labels)])
    groups = _selected(names, options.groups, notes)
    if totals := [group for group in groups if group.casefold() in ("total", "all", "overall") and not options.groups]:
        raise InputError(
            f"The row {totals[0]!r} seems to sum up the others. Remove it, or list the groups with --groups."
        )
    chosen = [names.index(group) for group in groups]
    return Reading("summary", groups, {name: values[chosen] for name, values in statistics.items()}, {}, notes)


def _distinct(names: list[str]) -> list[str]:
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(f"Two groups are named {twice!r}; rename one, or use long form to merge them.")
    return names


def _selected(groups: list[str], wanted: list[str] | None, notes: list[str]) -> list[str]:
    if not wanted:
        return groups
    if len(wanted) == 1 and wanted[0] not in groups:
        wanted = wanted[0].split(",")
    wanted = _distinct(list(map(_label, wanted)))
    if unknown := [name for name in wanted if name not in groups]:
        raise InputError(f"There is no group {unknown[0]!r}; the groups are {', '.join(map(repr, groups[:20]))}.")
    if len(wanted) < len(groups):
        notes.append(f"Groups not used: {len(groups) - len(wanted)} of {len(groups)}.")
    return wanted
