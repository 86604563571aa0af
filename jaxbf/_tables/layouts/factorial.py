"""Tables for a factorial analysis of variance. A wide one is first made long."""

import re
from collections import Counter
from dataclasses import replace

import numpy as np

from jaxbf._errors import InputError
from jaxbf._formula import Formula, read_formula
from jaxbf._tables import signs
from jaxbf._tables.cells import Column, is_missing
from jaxbf._tables.guards import Use
from jaxbf._tables.layouts.formula import formula_columns, spelled_as_in_formula
from jaxbf._tables.layouts.matched import in_wide_form
from jaxbf._tables.reading import Reading
from jaxbf._tables.table import Table, listed

# Numbers with at most this many distinct values may be the levels of a factor.
_MOST_LEVELS = 12


def read_factorial(table: Table) -> tuple[Reading, Use]:
    """Return the formula's columns and that of the subjects, with a row for each observation."""
    table.options.refuse_all_but(("subject", "columns", "count"), "a factorial analysis of variance")
    options, subject = table.options, table.options.subject
    is_index = subject is not None and subject not in [column.name for column in table.columns]
    table = replace(table, columns=[*table.columns, *(one for one in table.index if is_index and one.name == subject)])
    others = tuple(column.name for column in table.filled if column.name not in (subject, options.count))
    table, formula = spelled_as_in_formula(table), read_formula(options.formula, others)
    if subject in formula.columns:
        raise InputError(f"{subject!r} names the subjects, which are in every model; leave it out of the formula.")
    names = [column.name for column in table.columns]
    absent = [name for name in formula.columns if name not in names]
    is_wide = subject is not None and len(absent) > 1 and absent[0] in formula.response.columns
    if is_wide:
        table = _made_long(table, formula, absent)
    elif options.columns:
        raise InputError("columns= lists the measurements of a wide table, whose columns lack the response; omit it.")
    subjects = None if subject is None else table.column(subject)
    factors = [one.name for one in formula.variables[1:] if one.is_factor or (is_wide and one.name in absent)]
    bare = [
        column for column in table.columns if column.name in formula.bare_columns - {*factors, formula.response.name}
    ]
    coded = [column.name for column in bare if _is_coded_factor(column, formula, subjects)]
    if coded:
        table.notes.append(f"The numbers in {', '.join(coded)} were taken as levels; for a slope write I({coded[0]}).")
    extra = {"subject": subjects.name} if subjects else {}
    reading, use = formula_columns(table, formula, [*factors, *coded, *extra.values()])
    reading = replace(reading, form="factorial", _extra=extra)
    if not is_wide:
        return reading, use
    # The columns keep the table's order, which may be that of the factors' levels.
    order = [name for name in dict.fromkeys(table.column(absent[1]).labels) if name in reading._levels[absent[1]]]
    levels = reading._levels | dict.fromkeys(absent[1:], order)
    return replace(reading, _levels=levels, _factors=tuple(absent[1:])), use


def _is_coded_factor(column: Column, formula: Formula, subjects: Column | None) -> bool:
    """Return whether a column of numbers is a factor. If it could as well be a covariate, raise an error."""
    if not column.is_numeric or column.is_categorical or column.value_labels:
        return False
    values = np.unique(column.approximate[~np.isnan(column.approximate)])
    if len(values) > max(min(_MOST_LEVELS, len(column.cells) / 2), 2):
        return False
    is_crossed = any(len(term) > 1 and column.name in [one.name for one in term] for term in formula.terms)
    seen = len(set(zip(subjects.labels, column.labels, strict=True))) / len(set(subjects.labels)) if subjects else 1
    if len(values) <= 2 or 2 * seen > len(values) + 1 or signs.is_label_name(column.name) or len(formula.terms) == 1:
        return True
    counts = np.unique(column.approximate, return_counts=True)[1]
    if is_crossed and counts.max() <= 2 * counts.min():
        return True
    if signs.is_covariate_name(column.name) and not is_crossed and counts.max() > 2 * counts.min():
        return False
    name = column.name if column.name.isidentifier() else f"`{column.name}`"
    raise InputError(
        f"Column {column.name!r} holds {len(values)} different numbers, which may be levels or measurements. Write "
        f"C({name}) for a factor, or I({name}) for a covariate."
    )


def _made_long(table: Table, formula: Formula, absent: list[str]) -> Table:
    """Return a wide table with a row for each measurement. Each ``absent`` factor holds the names of their columns."""
    options, (response, *factors) = table.options, absent
    rest = [column for column in table.filled if column.name not in (*formula.columns, options.subject, options.count)]
    prefixed = [c for c in rest if re.match(rf"{re.escape(response)}(?![a-z])", c.name) and c.is_numeric]
    numeric = [column for column in rest if column.is_numeric]
    if options.columns or len(prefixed) > 1 or len(numeric) < 2:
        measured = list(map(table.column, options.columns)) if options.columns else prefixed
    else:
        measured = list(map(table.column, in_wide_form(table, rest, [Column("", [], [])]).options.columns or ()))
    if len(measured) < 2:
        raise InputError(
            f"The table has no column {response!r} or {factors[0]!r}; its columns are {listed(table.filled)}. If it is "
            "in wide form, list the measurements with columns=."
        )
    table.notes.append(f"Wide form: {response} is measured in {listed(measured)}.")
    rows, times = list(measured[0].rows) * len(measured), len(measured)
    subjects = [column for column in table.columns if column.name == options.subject]
    for column in subjects:
        uses = Counter(column.labels)
        column.refuse(
            [uses[label] > 1 and not is_missing(label) for label in column.labels],
            "stands twice, and a wide table has a row for each subject. If the labels start again in each group, give "
            "every subject a label of its own.",
        )
    kept = subjects or [Column(options.subject, [str(row) for row in measured[0].rows], measured[0].rows)]
    kept += [column for column in table.columns if column.name in (*formula.columns, options.count)]
    # A code for a missing value is left for the guards, but a decimal mark is settled column by column.
    values = np.concatenate(table.numbers(measured)).astype(float)
    for column, own in zip(measured, values.reshape(times, -1), strict=True):
        is_used = [not all(is_missing(one.cells[at]) for one in (*subjects, *measured)) for at in range(len(own))]
        table.refuse_missing(column, np.flatnonzero(np.isnan(own) & is_used), "is missing (NaN)")
    names = [column.name for column in measured for _ in column.rows]
    columns = [
        replace(c, cells=list(c.labels if c.is_categorical else c.cells) * times, rows=rows, source=None) for c in kept
    ]
    columns += [Column(response, values, rows), *(Column(name, names, rows) for name in factors)]
    return replace(table, columns=columns, index=())
