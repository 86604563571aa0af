"""The columns that a formula uses, from a file or a frame."""

import re
from typing import Any

import numpy as np

from jaxbf._errors import InputError
from jaxbf._inputs import columns as signs
from jaxbf._inputs.cells import Column, Parser, is_missing, label_of
from jaxbf._inputs.choices import Account, Choices
from jaxbf._inputs.formula import read_formula
from jaxbf._inputs.omissions import question_codes, without_codes
from jaxbf._inputs.reading import Reading
from jaxbf._inputs.rows import Series, summary_cells

_OF_GROUPS = ("value", "group", "count", "event", "exposure", "columns", "groups", "layout", "paired", "subject")


def gather_table(columns: list[Column], choices: Choices, parse: Parser, account: Account) -> Reading:
    """Each is an array of numbers, or of labels. Rows with a missing entry are refused or left out."""
    if given := [name for name in _OF_GROUPS if getattr(choices, name)]:
        raise InputError(f"--{given[0]} does not go with a formula, which names its own columns; omit it.")
    names = [column.name for column in columns]
    formula = read_formula(choices.formula, tuple(names))
    for name in formula.columns:
        if names.count(name) != 1:
            raise InputError(
                f"The formula names {name!r}, and there "
                f"{'are several such columns' if name in names else 'is no such column'}. "
                f"The columns are {', '.join(map(repr, names[:30]))}. Put a name with spaces or signs in backticks."
            )
    used = [columns[names.index(name)] for name in formula.columns]
    factors = {variable.name for variable in formula.variables if variable.is_factor}
    needs_numbers = {
        *formula.response.columns,
        *(name for one in formula.variables if one.compute for name in one.columns),
    }
    numeric = [c for c in used if c.name in needs_numbers or not (c.name in factors or _holds_labels(c))]
    values: dict[str, Any] = {
        c.name: without_codes(x, choices, account) for c, x in zip(numeric, parse(numeric), strict=True)
    }
    rows = np.arange(len(used[0].cells))
    totals = summary_cells(
        [Series(c, values[c.name], rows) for c in numeric], [c for c in columns if c not in numeric], choices, account
    )
    kept = ~np.isin(rows, [at for places in totals.values() for at in places])
    complete = kept.copy()
    for column in used:
        if column in numeric:
            missing = np.isnan(values[column.name])
        else:
            labels = {text: "" if is_missing(text) else label_of(text) for text in set(column.texts)}
            values[column.name] = np.array([labels[text] for text in column.texts], object)
            missing = values[column.name] == ""
        if choices.nan_policy != "omit" and (missing & kept).any():
            raise column.fault(
                int((missing & kept).argmax()), "is missing (NaN). Fill it in, or pass --nan-policy omit."
            )
        complete &= ~missing
    values = {name: values[name][complete] for name in formula.columns}
    for column in numeric:
        question_codes([values[column.name]], choices, account)
        if (
            column.name not in needs_numbers
            and signs.is_label_name(column.name)
            and 2 < len(np.unique(values[column.name])) <= 12
        ):
            account.warnings.append(
                f"Column {column.name!r} holds numbers, and gets one slope. If they are labels, write "
                f"C({column.name}); if not, I({column.name})."
            )
    account.notes.append(f"Columns used: {', '.join(map(repr, formula.columns))}.")
    levels = {column.name: _levels(column, values[column.name]) for column in used if column not in numeric}
    places = dict.fromkeys(values, np.asarray(used[0].rows)[complete])
    return Reading(
        "table",
        list(values),
        values,
        places,
        account.notes,
        account.warnings,
        _levels=levels,
        _omitted=int((kept & ~complete).sum()),
    )


def _holds_labels(column: Column) -> bool:
    kind = str(getattr(column.source, "dtype", getattr(column.source, "type", ""))).lower()
    is_text = column.source is not None and column.kinds == {str}
    return is_text or kind.startswith(("categor", "dictionary", "enum")) or not column.is_numeric


def _levels(column: Column, labels: np.ndarray) -> list[str]:
    """Those that occur, in the order of the column's categories if it has any, and else sorted."""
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
