"""Tables whose columns a formula names."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxbf._errors import InputError
from jaxbf._formula import Formula, read_formula
from jaxbf._tables import signs
from jaxbf._tables.cells import Column, is_missing, is_nearly_number, is_number, label_of, words
from jaxbf._tables.guards import Use
from jaxbf._tables.layouts.matched import in_wide_form
from jaxbf._tables.reading import Reading
from jaxbf._tables.table import Table, listed, require_plain_role, rows_by_code
from jaxbf._tables.totals import GroupCells, without_totals

# Tables for a regression, whose formula names the columns.

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    rf"\d{{1,4}}([-/.])\d\d?\1\d{{1,4}}\b.*|\d{{4}}[-/](0\d|1[012])|\d\d?/\d{{4}}|\d{{4}}-\d\d-\d\dT.*|.*\d:\d\d\b.*|"
    rf"(\d\d?\W*)?{_MONTH}\W*\d[\d\W]*|\d\d?\W*{_MONTH}",
    re.I,
)
# A number between a sign or a currency and a unit. "1st", "18-25" and "T1" are labels.
_QUANTITY = re.compile(
    r"(?:[A-Z]{3} |[A-Z]{0,2}[^\w\s#.,]+ ?)?(?P<number>[.,]?\d(?:[\d.,' ]*\d)?)(?!(?:st|nd|rd|th)\b)(?:\D{1,12}[23]?)?"
)
_MOST_LEVELS = 500
_BESIDE_RESPONSE = "event", "exposure", "trials"


def read_variables(table: Table) -> tuple[Reading, Use]:
    """Return the columns that the formula of a regression names."""
    table, options = spelled_as_in_formula(table), table.options
    if options.paired:
        # Leaving the option out would give an invalid analysis, so the message names a valid one.
        raise InputError(
            "paired= does not go with a formula. Use FactorialAnova with a subject, or the differences as the response."
        )
    options.refuse_all_but(("count", "event", "exposure", "trials", "event_value"), "a formula")
    extra = table.named(*_BESIDE_RESPONSE)
    if len(extra) > 1 or options.layout:
        raise InputError(f"{'= and '.join([*extra, *['layout'] * bool(options.layout)])}= do not go with one formula.")
    taken = table.named("count", *extra).values()
    others = tuple(column.name for column in table.columns if column.name and column not in taken)
    return formula_columns(table, read_formula(options.formula, others))


def formula_columns(table: Table, formula: Formula, factors: Sequence[str] = ()) -> tuple[Reading, Use]:
    """Return the formula's columns, each as an array of numbers or of labels. The ``factors`` are read as labels.

    A row with a missing entry is refused or left out.
    """
    options, columns = table.options, [column for column in table.columns if column.name]
    counts, extra = table.named("count").get("count"), table.named(*_BESIDE_RESPONSE)
    names = list(dict.fromkeys([*formula.columns, *factors]))
    used = [_named(columns, name) for name in names]
    if (response := used[0]) in extra.values() or extra.get("event") in used:
        raise InputError(f"The column for {next(iter(extra))}= is also in the formula; remove it there.")
    names_success = bool(options.event_value or options.censored_value) and "event" not in extra
    is_binary = not formula.response.compute and not extra and (names_success or _has_two_labels(response))
    if names_success and not is_binary:
        raise InputError("event_value= names an entry of the event= column, or of a binary response; omit it.")
    numeric = _numeric(formula, used, factors, is_binary)
    labelled = [column for column in used if column not in numeric]
    values = {column.name: numbers for column, numbers in zip(numeric, table.numbers(numeric), strict=True)}
    values |= {column.name: _labels(*table.labels(column)) for column in labelled}

    rows = np.arange(len(response.cells))
    # The response is cut into groups, as it is without a formula, so that a row which sums up one group is seen too.
    groups = _cells(rows, [values[column.name] for column in labelled[:1]])
    series = [GroupCells(c, values[c.name], own) for c in numeric for own in (groups if c is response else [rows])]
    is_data, others = np.ones(len(rows), bool), [column for column in columns if column not in numeric]
    for whole, kept in zip(series, without_totals(table, series, others), strict=True):
        is_data[np.setdiff1d(whole.places, kept.places, assume_unique=True)] = False
    values |= {column.name: _beside_response(table, role, column, rows[is_data]) for role, column in extra.items()}
    complete = is_data.copy()
    for column in (*extra.values(), *used):
        missing = values[column.name] == "" if column in labelled else np.isnan(values[column.name])
        table.refuse_missing(column, rows[missing & is_data], "is missing (NaN)")
        complete &= ~missing
    rows = rows[complete]
    use = _use(formula, [c for c in columns if c not in (*used, counts, *extra.values())], used, numeric, values, rows)
    if counts:
        rows = np.repeat(rows, table.frequencies(counts, rows)[rows])
    if names_success:
        values[response.name] = _successes(table, response, values[response.name])
        labelled.remove(response)
    values = {column.name: values[column.name][rows] for column in (*used, *extra.values())}
    levels = {column.name: _levels(column, values[column.name]) for column in labelled}
    for column in (column for column in used[1:] if column.name in formula.bare_columns - set(factors)):
        _require_plain_role(column, levels.get(column.name), values[column.name])
    table.note_choice(f"Columns used: {', '.join(map(repr, names))}.")
    reading = Reading(
        "table",
        list(values),
        values,
        dict.fromkeys(values, np.asarray(response.rows)[rows]),
        table.notes,
        _levels=levels,
        _omitted=int((is_data & ~complete).sum()),
        _extra={role: column.name for role, column in extra.items()},
    )
    return reading, use._replace(has_events="event" in extra)


def spelled_as_in_formula(table: Table) -> Table:
    """Return the table with the formula's names for the columns that differ from them only in case."""
    names = [column.name for column in table.columns]
    wanted = read_formula(table.options.formula, tuple(filter(None, names))).columns
    spelled = {name.casefold(): name for name in wanted if name not in names}
    columns = [replace(c, name=own) if (own := spelled.get(c.name.casefold())) else c for c in table.columns]
    return replace(table, columns=columns)


def _numeric(formula: Formula, used: list[Column], factors: Sequence[str], is_binary: bool) -> list[Column]:
    """Return the columns that are read as numbers. The others are labels."""
    computed = (name for one in formula.variables if one.compute for name in one.columns)
    needed = {*formula.response.columns * (not is_binary), *computed}
    labels = {one.name for one in formula.variables if one.is_factor} - formula.bare_columns
    labels |= {*factors, *[used[0].name] * is_binary}
    return [c for c in used if c.name in needed or not (c.name in labels or _holds_labels(c))]


def _use(
    formula: Formula,
    unused: list[Column],
    used: list[Column],
    numeric: list[Column],
    values: dict[str, np.ndarray],
    rows: np.ndarray,
) -> Use:
    """Return the response in groups of rows that have the same predictors, or else the same levels of the factors."""
    response, measured = used[0], [GroupCells(column, values[column.name], rows) for column in numeric]
    if len(formula.response.columns) > 1 or not len(rows):
        return Use(others=measured)
    y = values[response.name] if response in numeric else 1.0 * np.unique(values[response.name], return_inverse=True)[1]
    cells = _cells(rows, [values[column.name] for column in used[1:]])
    if min(map(len, cells)) < 2:
        cells = _cells(rows, [values[column.name] for column in used[1:] if column not in numeric])
    return Use([GroupCells(response, y, own) for own in cells], unused, (), measured[response in numeric :])


def _require_plain_role(column: Column, levels: Sequence[str] | None, values: np.ndarray) -> None:
    """Raise an error if a predictor that stands bare in the formula could as well be a factor as a number."""
    name = column.name if column.name.isidentifier() else f"`{column.name}`"
    if column.value_labels:
        require_plain_role(column)
    elif levels is None:
        is_labelled = signs.is_label_name(column.name) and words(column.name)[-1] not in ("year", "number", "no")
        if is_labelled and 2 < len(np.unique(values)) <= min(12, len(values) / 2):
            raise InputError(
                f"Column {column.name!r} holds numbers that may be labels. Write C({name}) for a factor, or I({name}) "
                "for one slope."
            )
    # With two levels a factor and a slope are the same model.
    elif len(levels) > 2 and not column.is_categorical and (found := _measurements(levels)):
        wanted = "days or seconds from a start" if found[0] == "dates or times" else "plain numbers"
        raise InputError(
            f"Column {column.name!r} holds {found[0]}, such as {found[1]!r}, which would make it a factor with "
            f"{len(levels):,} levels. For a slope, convert it to {wanted}. If it is a factor, write C({name})."
        )


def _measurements(levels: Sequence[str]) -> tuple[str, str] | None:
    """Return what most of the levels are, with an example, if they are measurements."""
    levels = levels[: 2 * _MOST_LEVELS]
    if 2 * len(dates := [x for x in levels if _DATE.fullmatch(x[:60])]) > len(levels):
        return "dates or times", dates[0]
    numbers = {x: x for x in levels if is_number(x)}
    numbers |= {found["number"]: x for x in levels if not is_number(x) and (found := _quantity(x))}
    # Quantities share their unit, and numbered labels such as "2. Married" do not.
    units = {re.sub(r"[\d.,' +−-]|s$", "", x) for x in numbers.values()}
    if 2 * len(numbers) > len(levels) and len(numbers) > max(len(units), 2):
        return "numbers written as text", next(iter(numbers.values()))
    return None


def _quantity(text: str) -> re.Match[str] | None:
    return None if re.search(r"\d ?[-–—/] ?\d", text) else _QUANTITY.fullmatch(text[:60])


def _has_two_labels(column: Column) -> bool:
    """Return whether a response is a binary outcome in words. Other text is left to the errors about numbers."""
    if column.is_numeric and not column.is_categorical:
        return False
    labels = [label for label in column.coded_labels()[0] if not is_missing(label)]
    return len(labels) <= 2 and not any(map(is_nearly_number, labels if not column.is_categorical else ()))


def _successes(table: Table, column: Column, labels: np.ndarray) -> np.ndarray:
    """Return 1 where the response has an entry that the user named as a success, and 0 elsewhere."""
    (places,) = np.nonzero(labels != "")
    found = signs.read_events(column, places, table.options, [], "failure")
    successes, failures = (", ".join(map(repr, dict.fromkeys(labels[places][found[places] == x]))) for x in (1, 0))
    table.notes.append(
        f"In column {column.name!r}, {successes} was taken as a success and {failures or 'nothing'} as a failure."
    )
    return found


def _beside_response(table: Table, role: str, column: Column, places: np.ndarray) -> np.ndarray:
    """Return each row's event indicator, exposure or number of trials, or NaN where it is missing."""
    if role == "event":
        return signs.read_events(column, places, table.options, table.notes)
    if role == "exposure":
        return table.exposures(column, places)
    found = table.counts([column])[0].astype(float)
    column.refuse((found <= 0) | (found % 1 > 0), "is no number of trials. Give 1 or more, or remove the row.", places)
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


def _labels(labels: list[str], codes: np.ndarray) -> np.ndarray:
    """Return each row's label, or an empty string where it is missing."""
    return np.array(["" if is_missing(label) else label for label in labels], object)[codes]


def _holds_labels(column: Column) -> bool:
    """Return whether a column is a factor, by its type or by its cells."""
    is_text = column.source is not None and column.kinds == {str}
    return is_text or column.is_categorical or not column.is_numeric


def _stated_order(column: Column) -> list[str]:
    """Return the levels in the order that the table gives them: by their codes, or as its type lists them."""
    if column.value_labels and not np.isnan(column.approximate).all():
        return _labels(*column.coded_labels())[np.unique(column.approximate, return_index=True)[1]].tolist()
    categories = getattr(getattr(column.source, "dtype", None), "categories", ())
    if getattr(getattr(column.source, "type", None), "ordered", False):
        categories = [one for chunk in getattr(column.source, "chunks", [column.source]) for one in chunk.dictionary]
    return [label_of(f"{one:.15g}" if isinstance(one, float) else str(one)) for one in categories]


def _levels(column: Column, labels: np.ndarray) -> list[str]:
    """Return the levels that occur, in the table's own order if it has one, and otherwise sorted."""
    stated = {label: at for at, label in enumerate(dict.fromkeys(_stated_order(column)))}

    def rank(label: str) -> tuple[int, float, str]:
        number = float(label) if re.fullmatch(r"-?\d+(\.\d+)?", label) else np.inf
        return stated.get(label, len(stated)), number, label

    return sorted(set(labels), key=rank)


# Tables for a factorial analysis of variance. A wide one is first made long.

# Numbers with at most this many distinct values may be the levels of a factor.
_MOST_CODES = 12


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
    if len(values) > max(min(_MOST_CODES, len(column.cells) / 2), 2):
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
