"""The columns that a formula uses, from a file or a frame."""

import re
from dataclasses import replace

import numpy as np

from jaxbf._errors import InputError
from jaxbf._inputs import columns as signs
from jaxbf._inputs.cells import Column, is_missing, is_nearly_number, label_of, type_name
from jaxbf._inputs.choices import ReadLog
from jaxbf._inputs.events import read_events
from jaxbf._inputs.formula import read_formula
from jaxbf._inputs.formula_guards import doubtful_levels, doubtful_unused
from jaxbf._inputs.reading import Reading
from jaxbf._inputs.roles import pick
from jaxbf._inputs.summary_rows import GroupCells
from jaxbf._inputs.table_reader import TableReader, coded_labels, rows_by_code

_OF_GROUPS = ("value", "group", "columns", "groups", "layout", "se", "variance")
_BESIDE_RESPONSE = ("event", "exposure", "trials")


def gather_table(columns: list[Column], reader: TableReader) -> Reading:
    """Return the columns that the formula names, each as an array of numbers or of labels.

    A row with a missing entry is refused or left out.
    """
    choices, log = reader.choices, reader.log
    if choices.paired or choices.subject:
        # Leaving the option out would give an invalid analysis, so the message names a valid one.
        raise InputError(
            f"--{'paired' if choices.paired else 'subject'} does not go with a formula. Add the subject to the formula "
            "as a factor, or use the differences as the response."
        )
    if given := [name for name in _OF_GROUPS if getattr(choices, name)]:
        raise InputError(f"--{given[0]} does not go with a formula, which names its own columns; omit it.")
    counts = pick(columns, choices.count) if choices.count else None
    extra = {role: pick(columns, name) for role in _BESIDE_RESPONSE if (name := getattr(choices, role))}
    if len(extra) > 1:
        raise InputError(f"--{' and --'.join(extra)} are for different kinds of response; give one.")
    formula = read_formula(choices.formula, tuple(c.name for c in columns if c not in (counts, *extra.values())))
    used = [_named(columns, name) for name in formula.columns]
    if used[0] in extra.values() or extra.get("event") in used:
        raise InputError(f"The column for --{next(iter(extra))} is also in the formula; remove it there.")
    names_success = bool(choices.event_value or choices.censored_value) and "event" not in extra
    is_binary = not formula.response.compute and not extra and (names_success or _has_two_labels(used[0]))
    factors = {variable.name for variable in formula.variables if variable.is_factor}
    needs_numbers = {
        *formula.response.columns * (not is_binary),
        *(name for one in formula.variables if one.compute for name in one.columns),
    }
    only_factors = factors - formula.bare_columns | ({used[0].name} if is_binary else set())
    numeric = [c for c in used if c.name in needs_numbers or not (c.name in only_factors or _holds_labels(c))]
    labelled = [column for column in used if column not in numeric]
    values = {column.name: numbers for column, numbers in zip(numeric, reader.numbers(numeric), strict=True)}
    values |= {column.name: _labels(column) for column in labelled}

    rows, response = np.arange(len(used[0].cells)), used[0]
    # The response is cut into groups, as it is without a formula, so that a row which sums up one group is seen too.
    groups = _cells(rows, [values[column.name] for column in labelled[:1]])
    series = [GroupCells(c, values[c.name], own) for c in numeric for own in (groups if c is response else [rows])]
    is_data = np.ones(len(rows), bool)
    for whole, kept in zip(series, reader.data_rows(series, [c for c in columns if c not in numeric]), strict=True):
        is_data[np.setdiff1d(whole.places, kept.places, assume_unique=True)] = False
    complete = is_data.copy()
    for role, column in extra.items():
        values[column.name] = _beside_response(role, column, rows[is_data], reader)
        reader.refuse_missing(column, rows[np.isnan(values[column.name]) & is_data], "is missing (NaN)")
        complete &= ~np.isnan(values[column.name])
    for column in used:
        missing = np.isnan(values[column.name]) if column in numeric else values[column.name] == ""
        reader.refuse_missing(column, rows[missing & is_data], "is missing (NaN)")
        complete &= ~missing
    rows = rows[complete]
    if response in numeric and len(rows):
        cells = _cells(rows, [values[c.name] for c in used if c in labelled or c.name in factors])
        # Only a lifetime can be censored, and not an outcome or a count with its exposure.
        is_settled = bool(extra or np.isin(values[response.name][rows], (0, 1)).all())
        asked = replace(choices, ignore_censoring=choices.ignore_censoring or is_settled)
        for column in (column for column in columns if column not in (*used, *extra.values())):
            log.warnings += doubtful_unused(column, values[response.name], cells, asked)
    if names_success and not is_binary:
        raise InputError("--event-value names an entry of the --event column, or of a binary response; omit it.")
    if counts:
        rows = np.repeat(rows, reader.frequencies(counts, rows)[rows])
    if names_success:
        values[response.name] = _successes(response, values[response.name], reader)
        labelled.remove(response)
    values = {name: values[name][rows] for name in (*formula.columns, *(column.name for column in extra.values()))}
    for column in numeric:
        reader.warn_of_codes([values[column.name]])
        if column.name in factors & formula.bare_columns:
            log.warnings.append(
                f"Column {column.name!r} is a factor where the formula has C({column.name}), and a number where it "
                "stands bare. If it is a factor throughout, write C(...) each time."
            )
        elif (
            column.name not in needs_numbers
            and signs.is_label_name(column.name)
            and 2 < len(np.unique(values[column.name])) <= 12
        ):
            log.warnings.append(
                f"Column {column.name!r} holds numbers, and gets one slope. If they are labels, write "
                f"C({column.name}); if not, I({column.name})."
            )
    log.notes.append(f"Columns used: {', '.join(map(repr, formula.columns))}.")
    levels = {column.name: _levels(column, values[column.name]) for column in labelled}
    for column in (column for column in labelled if column is not response):
        is_declared = column.name in factors or _is_categorical(column) or bool(column.value_labels)
        log.warnings += doubtful_levels(column, levels[column.name], len(rows), is_declared)
    places = dict.fromkeys(values, np.asarray(used[0].rows)[rows])
    return Reading(
        "table",
        list(values),
        values,
        places,
        log.notes,
        log.warnings,
        _levels=levels,
        _omitted=int((is_data & ~complete).sum()),
        _extra={role: column.name for role, column in extra.items()},
    )


def _has_two_labels(column: Column) -> bool:
    """Return whether a response is a binary outcome in words. Other text is left to the errors about numbers."""
    if column.is_numeric and not _is_categorical(column):
        return False
    labels = [label for label in coded_labels(column)[0] if not is_missing(label)]
    return len(labels) <= 2 and not any(map(is_nearly_number, labels if not _is_categorical(column) else ()))


def _successes(column: Column, labels: np.ndarray, reader: TableReader) -> np.ndarray:
    """Return 1 where the response has an entry that the user named as a success, and 0 elsewhere."""
    log, (places,) = ReadLog(), np.nonzero(labels != "")
    found = read_events(column, places, reader.choices, log)
    successes, failures = (", ".join(map(repr, dict.fromkeys(labels[places][found[places] == x]))) for x in (1, 0))
    said = f"In column {column.name!r}, {successes} was taken as a success and {failures or 'nothing'} as a failure."
    (reader.log.warnings if log.warnings else reader.log.notes).append(said)
    return found


def _beside_response(role: str, column: Column, places: np.ndarray, reader: TableReader) -> np.ndarray:
    """Return each row's event indicator, exposure or number of trials, or NaN where it is missing."""
    if role == "event":
        return read_events(column, places, reader.choices, reader.log)
    found = reader.numbers([column])[0].astype(float)
    if (faulty := (found[places] <= 0) | ((found[places] % 1 > 0) & (role == "trials"))).any():
        what = "no exposure. Give a positive number" if role == "exposure" else "no number of trials. Give 1 or more"
        raise column.fault(places[faulty.argmax()], f"is {what}, or remove the row.")
    return found


def _cells(rows: np.ndarray, factors: list[np.ndarray]) -> list[np.ndarray]:
    """Return those of the rows that have each combination of the factors' levels."""
    if not factors or not len(rows):
        return [rows]
    codes: dict[tuple[object, ...], int] = {}
    found = [codes.setdefault(cell, len(codes)) for cell in zip(*(one[rows].tolist() for one in factors), strict=True)]
    return [rows[own] for own in rows_by_code(np.array(found))]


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
    is_text = column.source is not None and column.kinds == {str}
    return is_text or _is_categorical(column) or not column.is_numeric


def _is_categorical(column: Column) -> bool:
    return type_name(column.source).startswith(("categor", "dictionary", "enum"))


def _stated_order(column: Column) -> list[str]:
    """Return the levels in the order that the table gives them: by their codes, or as its type lists them."""
    if column.value_labels and not np.isnan(column.approximate).all():
        return _labels(column)[np.unique(column.approximate, return_index=True)[1]].tolist()
    categories = getattr(getattr(column.source, "dtype", None), "categories", ())
    if getattr(getattr(column.source, "type", None), "ordered", False):
        categories = [one for chunk in getattr(column.source, "chunks", [column.source]) for one in chunk.dictionary]
    return [label_of(f"{one:.15g}" if isinstance(one, float) else str(one)) for one in categories]


def _levels(column: Column, labels: np.ndarray) -> list[str]:
    """Return the levels that occur, in the table's own order if it has one, and otherwise sorted."""
    stated = {label: at for at, label in enumerate(dict.fromkeys(_stated_order(column)))}

    def rank(label: str) -> tuple[int, float, str]:
        return (
            stated.get(label, len(stated)),
            float(label) if re.fullmatch(r"-?\d+(\.\d+)?", label) else np.inf,
            label,
        )

    return sorted(set(labels), key=rank)
