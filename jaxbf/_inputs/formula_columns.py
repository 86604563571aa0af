"""The columns that a formula uses, from a file or a frame."""

import re

import numpy as np

from jaxbf._errors import InputError
from jaxbf._inputs import columns as signs
from jaxbf._inputs.cells import Column, is_missing, label_of, type_name
from jaxbf._inputs.formula import read_formula
from jaxbf._inputs.reading import Reading
from jaxbf._inputs.summary_rows import GroupCells
from jaxbf._inputs.table_reader import TableReader, coded_labels

_OF_GROUPS = ("value", "group", "count", "event", "exposure", "columns", "groups", "layout", "paired", "subject")


def gather_table(columns: list[Column], reader: TableReader) -> Reading:
    """Return the columns that the formula names, each as an array of numbers or of labels.

    A row with a missing entry is refused or left out.
    """
    choices, log = reader.choices, reader.log
    if given := [name for name in _OF_GROUPS if getattr(choices, name)]:
        raise InputError(f"--{given[0]} does not go with a formula, which names its own columns; omit it.")
    formula = read_formula(choices.formula, tuple(column.name for column in columns))
    used = [_named(columns, name) for name in formula.columns]
    factors = {variable.name for variable in formula.variables if variable.is_factor}
    needs_numbers = {
        *formula.response.columns,
        *(name for one in formula.variables if one.compute for name in one.columns),
    }
    numeric = [c for c in used if c.name in needs_numbers or not (c.name in factors or _holds_labels(c))]
    values = {column.name: numbers for column, numbers in zip(numeric, reader.numbers(numeric), strict=True)}
    values |= {column.name: _labels(column) for column in used if column not in numeric}

    rows, others = np.arange(len(used[0].cells)), [column for column in columns if column not in numeric]
    is_data = np.ones(len(rows), bool)
    for series in reader.data_rows([GroupCells(column, values[column.name], rows) for column in numeric], others):
        is_data &= np.isin(rows, series.places)
    complete = is_data.copy()
    for column in used:
        missing = np.isnan(values[column.name]) if column in numeric else values[column.name] == ""
        reader.refuse_missing(column, rows[missing & is_data], "is missing (NaN)")
        complete &= ~missing
    values = {name: values[name][complete] for name in formula.columns}
    for column in numeric:
        reader.warn_of_codes([values[column.name]])
        if (
            column.name not in needs_numbers
            and signs.is_label_name(column.name)
            and 2 < len(np.unique(values[column.name])) <= 12
        ):
            log.warnings.append(
                f"Column {column.name!r} holds numbers, and gets one slope. If they are labels, write "
                f"C({column.name}); if not, I({column.name})."
            )
    log.notes.append(f"Columns used: {', '.join(map(repr, formula.columns))}.")
    levels = {column.name: _levels(column, values[column.name]) for column in used if column not in numeric}
    places = dict.fromkeys(values, np.asarray(used[0].rows)[complete])
    return Reading(
        "table",
        list(values),
        values,
        places,
        log.notes,
        log.warnings,
        _levels=levels,
        _omitted=int((is_data & ~complete).sum()),
    )


def _named(columns: list[Column], name: str) -> Column:
    """Return the one column with exactly this name. A formula, unlike an option, cannot give a number."""
    names = [column.name for column in columns]
    if names.count(name) != 1:
        raise InputError(
            f"The formula names {name!r}, and there "
            f"{'are several such columns' if name in names else 'is no such column'}. "
            f"The columns are {', '.join(map(repr, names[:30]))}. Put a name with spaces or signs in backticks."
        )
    return columns[names.index(name)]


def _labels(column: Column) -> np.ndarray:
    """Return each row's label, or an empty string where it is missing."""
    labels, codes = coded_labels(column)
    return np.array(["" if is_missing(label) else label for label in labels], object)[codes]


def _holds_labels(column: Column) -> bool:
    """Return whether a column is a factor, by its type or by its cells."""
    kind = type_name(column.source)
    is_text = column.source is not None and column.kinds == {str}
    return is_text or kind.startswith(("categor", "dictionary", "enum")) or not column.is_numeric


def _levels(column: Column, labels: np.ndarray) -> list[str]:
    """Return the levels that occur, in the order of the column's categories if it has any, and otherwise sorted."""
    categories = getattr(getattr(column.source, "dtype", None), "categories", None)
    stated = (
        []
        if categories is None
        else [label_of(f"{one:.15g}" if isinstance(one, float) else str(one)) for one in categories]
    )

    def rank(label: str) -> tuple[int, float, str]:
        return (
            stated.index(label) if label in stated else len(stated),
            float(label) if re.fullmatch(r"-?\d+(\.\d+)?", label) else np.inf,
            label,
        )

    return sorted(set(labels), key=rank)
