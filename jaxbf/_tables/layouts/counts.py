"""Tables of counts: a crosstab, successes with their trials, or two columns of labels."""

import re
from dataclasses import replace

import numpy as np

from jaxbf._errors import InputError
from jaxbf._tables import signs
from jaxbf._tables.cells import Column, is_missing, is_nearly_number, label_of, words
from jaxbf._tables.guards import Use
from jaxbf._tables.reading import Reading
from jaxbf._tables.signs import success_label
from jaxbf._tables.table import Table, listed, rows_by_code
from jaxbf._tables.totals import GroupCells, is_total_name, without_margins

MOST_CATEGORIES = 500
_TRIALS = (
    r"totals?|all|n|trials|size|sample|tested|subjects|patients|participants|people|attempts|visitors|enrol+ed|"
    r"randomi[sz]ed|recruited|treated|denominator|risk|sent|views|impressions"
)
_FILLERS = r"number|num|no|of|at|group|arm|in|count"
_PERCENT = r"percent\w*|pct|perc|share|prop(ortion)?|rate|fraction|prozent"
# Beside a column of successes, these name the other outcome, and the second pattern a third one.
_OTHER_OUTCOME = (
    r"alive|living|surviv\w*|healthy|well|worse|same|unchanged|controls?|rest|others?|loss(es)?|lost|miss\w*"
)
_THIRD_OUTCOME = r"maybe|unsure|undecided|neutral|other|unknown|partly|partial|abstain\w*|know|dk|sure|same|neither"
_OF_SUCCESSES = r"respon\w*|events?|cured?|cases?|deaths?|dead|died|conver\w*|clicks?|improved|infected|x|k|r"
# A table of counts seldom has more rows than this with so few distinct entries.
_FEW_ROWS, _FEW_CODES = 12, 5


def read_counts(table: Table) -> tuple[Reading, Use]:
    """Return each group's counts by outcome, or if the table has a row for each observation, their outcomes."""
    options = table.options
    options.refuse_all_but(("value", "group", "count", "trials", "columns", "groups", "event_value"), "counts")
    named = table.named("value", "group", "count", "trials")
    rest = [column for column in table.filled if column not in named.values()]
    texts = [column for column in rest if not _holds_numbers(column) and not _numbers_rows(column, table)]
    labels = named.get("group") or next((column for column in texts if not signs.is_remark_name(column.name)), None)
    rest = [column for column in rest if column is not labels]
    is_long = "value" in named or "count" in named or (labels is not None and labels.repeats)
    if is_long and not (options.trials or options.columns or _has_trials_of_its_own(rest, named)):
        reading, use = _from_labels(table, rest, labels, named)
    else:
        reading, use = _from_crosstab(table, rest, labels, named), Use()
    chosen = table.selected(reading.groups)
    arrays, rows = ({name: own[name] for name in chosen if own} for own in (reading.arrays, reading.rows))
    return replace(reading, groups=chosen, arrays=arrays, rows=rows), use


def _holds_numbers(column: Column) -> bool:
    """Return whether a column holds numbers. One of faulty ones, such as "40 (80%)", must not pass for remarks."""
    return column.is_numeric or all(re.match(r"\d+ ?[(/%]|[\d.,]+ ?%", x) or is_missing(x) for x in column.texts[:100])


def _numbers_rows(column: Column, table: Table) -> bool:
    """Return whether a column only numbers the rows, as those do that pandas and R add to a file."""
    is_unnamed = column is table.columns[0] and table.has_header and column.name in ("column 1", "Unnamed: 0")
    # "No" is also an outcome, unless it comes first and counts up.
    counts_up = column is table.columns[0] and (column.approximate == np.arange(len(column.cells)) + 1).all()
    is_outcome = words(column.name) in (["no"], ["number"]) and not (counts_up and len(table.filled) > 3)
    is_index = signs.is_index_name(column.name) and not is_outcome
    return column.is_numeric and (is_unnamed or (is_index and not column.repeats))


def _names_trials(column: Column) -> bool:
    parts = [word for word in words(column.name) if not re.fullmatch(_FILLERS, word)]
    return bool(parts) and all(re.fullmatch(_TRIALS, word) for word in parts)


def _has_trials_of_its_own(rest: list[Column], named: dict[str, Column]) -> bool:
    """Return whether rows whose labels repeat still hold counts, with their trials beside them."""
    is_pair = not {"value", "count"} & set(named) and len(rest) == 2 and all(column.is_numeric for column in rest)
    return is_pair and _names_trials(rest[1]) and not signs.is_count_name(rest[1].name)


def _from_labels(
    table: Table, rest: list[Column], labels: Column | None, named: dict[str, Column]
) -> tuple[Reading, Use]:
    options = table.options
    others = [
        c for c in rest if not (signs.is_index_name(c.name) or signs.is_remark_name(c.name) or _numbers_rows(c, table))
    ]
    counted = [c for c in others if c.is_numeric and signs.is_count_name(c.name) and not options.ignore_counts]
    weights = named.get("count") or next(iter(counted), None)
    others = [column for column in others if column is not weights]
    if "value" not in named and len(others) != 1:
        raise InputError(
            "It is not clear which columns hold the groups and the outcomes. Name them with group= and value=; for "
            "counts of successes add trials=, and for a column of each outcome list them with columns=."
        )
    outcome = named.get("value") or others[0]
    if "value" in named and "group" not in named and (table.is_frame or labels is None or not labels.repeats):
        labels = None
    (groups, group), (categories, codes) = (
        table.labels(column) if column else (["1"], np.zeros(len(outcome.cells), int)) for column in (labels, outcome)
    )
    if outcome.is_numeric and "value" not in named and len(categories) > 2:
        raise InputError(
            f"Column {outcome.name!r} could hold counts or categories. For categories name it with value=; for counts "
            "of successes also name their trials=."
        )
    is_each_new = outcome.is_numeric and labels is not None and not labels.repeats and not weights
    if (
        len(categories) > MOST_CATEGORIES
        or is_each_new
        or (outcome.is_numeric and 2 < len(categories) > len(codes) / 2)
    ):
        raise InputError(
            f"Column {outcome.name!r} has {len(categories):,} different entries, so it holds no categories. For counts "
            "of successes name their trials=."
        )
    is_known, coded = np.ones(len(codes), bool), [f"{code:g}" for code in options.missing or ()]
    for column, names, own in ((labels, groups, group), (outcome, categories, codes)):
        blank = np.isin(own, [at for at, name in enumerate(names) if is_missing(name) or name in coded])
        table.refuse_missing(column or outcome, np.flatnonzero(blank), "is a missing label")
        is_known &= ~blank
    (rows,) = np.nonzero(is_known)
    present = sorted((categories[at] for at in np.unique(codes[rows])), key=lambda x: (len(x) * outcome.is_numeric, x))
    used, question = _success_first(present, options.event_value, f"column {outcome.name!r}", True)
    if len(used) == 1:
        raise InputError(f"Column {outcome.name!r} holds only {used[0]!r}. Name the success with event_value=.")
    place = np.array([used.index(name) if name in used else len(used) - 1 for name in categories])[codes]
    members = {groups[at]: rows[own] for at, own in enumerate(rows_by_code(group[rows])) if len(own)}
    if totals := [name for name in (*members, *used) if is_total_name(name) and options.totals != "keep"]:
        raise InputError(f'The label {totals[0]!r} seems to sum up others. Remove its rows, or pass totals="keep".')
    table.notes.append(f"Outcomes from {outcome.name!r}" + (f", and groups from {labels.name!r}." if labels else "."))
    found = Reading("outcomes", list(members), {}, {}, table.notes, _outcomes=used, _open_success=question)
    found = replace(found, _omitted=len(codes) - len(rows))
    if weights:
        times = table.frequencies(weights, rows)
        counts = {name: np.bincount(place[own], times[own], len(used)) for name, own in members.items()}
        return replace(found, form="counts", arrays=counts), Use()
    places = {name: np.asarray(outcome.rows)[own] for name, own in members.items()}
    # The guards see a coded outcome as it stands, since 999 is no outcome either.
    values = np.where(np.isnan(outcome.approximate), codes, outcome.approximate)
    unused = [c for c in others if c not in (outcome, labels) and not signs.censoring(c)]
    use = Use([GroupCells(outcome, values, own) for own in members.values()], unused)
    return replace(found, arrays={name: place[own] for name, own in members.items()}, rows=places), use


def _success_first(
    outcomes: list[str], named: list[object] | None, place: str, are_labels: bool
) -> tuple[tuple[str, ...], str | None]:
    """Return the outcomes with the success first, and a question if nothing says which of two that is.

    Once the user names the success, the rest are one. Among headers, "dead" is the success only if it comes first.
    """
    wanted = [label_of(f"{x:g}" if isinstance(x, float) else str(x)) for x in named or ()]
    if len(wanted) > 1 or not set(wanted) <= set(outcomes):
        raise InputError(f"event_value= names one outcome of {place}: {', '.join(outcomes[:8])}.")
    if wanted:
        return (wanted[0], f"not {wanted[0]}"), None
    if len(outcomes) != 2:
        return tuple(outcomes), None
    success, is_certain = success_label(outcomes, are_labels or success_label(outcomes)[0] == outcomes[0])
    question = (
        f"The outcomes of {place} are {outcomes[0]!r} and {outcomes[1]!r}, and nothing says whose share the hypotheses "
        "are about. Name that outcome with event_value=."
    )
    return tuple(sorted(outcomes, key=lambda name: is_certain and name != success)), None if is_certain else question


def _from_crosstab(table: Table, rest: list[Column], labels: Column | None, named: dict[str, Column]) -> Reading:
    options, trials = table.options, named.get("trials")
    if "count" in named:
        raise InputError("count= is for two columns of labels; in a crosstab choose with columns=.")
    cells = [named["value"]] if "value" in named else list(map(table.column, options.columns or ()))
    if not (is_chosen := bool(cells)):
        labels, cells, trials = _crosstab_roles(table, rest, labels, trials)
    if len(cells) != 1 if trials else len(cells) < 2:
        raise InputError(
            "A table of counts needs a column for each outcome, or one of successes (value=) with their trials=."
        )
    counts = _cell_counts(table, [*cells, *filter(None, [trials])], may_be_blank=trials is None)
    texts = [[names[at] for at in codes] for names, codes in map(table.labels, [labels] if labels else table.index)]
    groups = [":".join(filter(None, row)) for row in zip(*texts, strict=True)] or [""] * len(counts)
    if not texts and not is_chosen and len(counts) > _FEW_ROWS and len(np.unique(counts)) <= _FEW_CODES:
        raise InputError(
            "The columns could hold counts or codes. For a row for each observation name them with group= and "
            "value=; for counts list them with columns=."
        )
    outcomes = [label_of(column.name) for column in cells]
    if trials:
        cells[0].refuse(counts[:, 0] > counts[:, 1], f"exceeds its trials in {trials.name!r}. Correct one of them.")
        counts[:, 1], outcomes = counts[:, 1] - counts[:, 0], [outcomes[0], "the rest"]
        table.notes.append(f"Successes from {cells[0].name!r}, out of the trials in {trials.name!r}.")
    are_sums = [is_total_name(name) or _names_trials(column) for name, column in zip(outcomes, cells, strict=False)]
    counts, groups, outcomes = without_margins(
        counts, groups, outcomes, options.totals, table.notes, [] if len(cells) < 3 else are_sums
    )
    if labels and (blank := [at for at, name in enumerate(labels.texts) if is_missing(name) and name in groups]):
        table.refuse_missing(labels, np.array(blank), "is a missing label")
        counts, groups = counts[[not is_missing(name) for name in groups]], [x for x in groups if not is_missing(x)]
    used, question = _success_first(outcomes, options.event_value, "the table", False)
    # The user who lists the columns, or gives them no names, says by their order which is the success.
    if not options.event_value and (is_chosen or trials or not table.has_header):
        used, question = tuple(outcomes), None
    places = [used.index(name) if name in used else 1 for name in outcomes]
    counts, groups = counts @ np.eye(len(used))[places], [name or str(at + 1) for at, name in enumerate(groups)]
    arrays = {name: counts[np.array(groups) == name].sum(axis=0) for name in dict.fromkeys(groups)}
    table.notes.extend(["Rows with the same label were added up."] * (len(arrays) < len(groups)))
    return Reading("counts", list(arrays), arrays, {}, table.notes, _outcomes=used, _open_success=question)


def _cell_counts(table: Table, columns: list[Column], may_be_blank: bool) -> np.ndarray:
    """Return the counts in these columns. A pivot table leaves a cell blank if nothing falls in it."""
    counts = np.transpose(table.counts(columns)).astype(float).reshape(-1, len(columns))
    is_blank = np.transpose([[text == "" for text in column.texts] for column in columns]) & may_be_blank
    is_blank &= ~is_blank.all(axis=1, keepdims=True)
    table.notes.extend([f"Read {is_blank.sum():,} blank cell(s) as 0."] * bool(is_blank.any()))
    counts[is_blank] = 0
    for column, own in zip(columns, counts.T, strict=True):
        column.refuse(
            ~((own >= 0) & (own == np.floor(own))), "is no count. Give a whole number, 0 or more, and no percentage."
        )
    return counts


def _crosstab_roles(
    table: Table, rest: list[Column], labels: Column | None, trials: Column | None
) -> tuple[Column | None, list[Column], Column | None]:
    """Return the columns of the labels, the outcomes and the trials, for a user who has not listed the outcomes."""
    numbers = [column for column in rest if _numbers_rows(column, table)]
    cells = [c for c in rest if _holds_numbers(c) and c not in numbers and not signs.is_remark_name(c.name)]
    if table.columns_name is None:
        cells = _without_percentages(cells)
    if labels is None and not table.index and table.has_header:
        is_named = signs.is_label_name(cells[0].name) or signs.is_covariate_name(cells[0].name) if cells else False
        if is_named and len(cells) > 2 - bool(trials) and words(cells[0].name) not in (["no"], ["number"]):
            labels, *cells = cells
        elif len(cells) > 2 and not cells[0].repeats and (_is_ordered(cells[0]) or _are_complete(cells[1:])):
            raise InputError(
                f"Column {cells[0].name!r} could label the rows or hold counts. If it labels them, name it with "
                "group=; if not, list the outcomes with columns=."
            )
        labels = labels or next(iter(numbers), None)
    if unused := [column for column in rest if column not in (labels, *cells)]:
        table.notes.append(f"Columns not used: {listed(unused)}.")
    if table.columns_name is not None or not table.has_header:
        return labels, cells, trials
    if trials is None and len(cells) == 2 and not _are_a_pair(cells):
        trials = _trials_among(*cells)
        cells = [column for column in cells if column is not trials]
    pairs = [(one, other) for at, one in enumerate(cells) for other in cells[:at] if _are_complete([one, other])]
    # Beside "no", any name would pass for its opposite, so one that says "yes" takes that place.
    pairs = [
        pair for pair in pairs if any(success_label([one.name, "?"])[1] and not _are_a_pair([one]) for one in pair)
    ] or pairs
    for column in cells if len(cells) > 2 else ():
        is_extra = pairs and not any(column in pair for pair in pairs) and not column.has_word(_THIRD_OUTCOME)
        is_sum = (2 * column.approximate == sum(np.nan_to_num(one.approximate) for one in cells)).all()
        is_extra = is_extra or column.has_word("mean|median|average|sd")
        if (is_extra or signs.is_covariate_name(column.name)) and not (_names_trials(column) or is_sum):
            raise InputError(
                f"Column {column.name!r} could hold an outcome or something else. List the outcomes with columns=, or "
                "name it with ignore=."
            )
    return labels, cells, trials


def _is_ordered(column: Column) -> bool:
    """Return whether a column's numbers run as doses or codes do."""
    steps = np.diff(column.approximate)
    return (
        len(steps) > 1 and bool((steps > 0).all()) and (len(steps) > 2 or np.ptp(steps) == 0 or column.texts[0] == "0")
    )


def _are_a_pair(columns: list[Column]) -> bool:
    """Return whether two names are those of an outcome and its opposite."""
    names = [" ".join(words(column.name)) for column in columns]
    if sorted(names) == ["n", "y"] or any(map(_names_trials, columns)):
        return sorted(names) == ["n", "y"]
    is_opposed = [
        column.has_word(rf"{_OTHER_OUTCOME}|no|not|non\w*|un\w+|fail\w*|neg\w*|false|0") for column in columns
    ]
    return any(is_opposed)


def _are_complete(columns: list[Column]) -> bool:
    """Return whether two columns are by their names a whole table: yes and no, or successes and their trials."""
    if len(columns) != 2:
        return False
    has_success = success_label([column.name for column in columns])[1] and _are_a_pair(columns)
    return has_success or any(map(_names_trials, columns))


def _trials_among(first: Column, second: Column) -> Column | None:
    """Return which of two columns holds the trials, or None if both are outcomes."""
    if len(named := [column for column in (first, second) if _names_trials(column)]) == 1:
        return named[0]
    for small, large in ((first, second), (second, first)):
        is_fixed = len(large.cells) > 1 and len(set(large.texts)) == 1 < len(set(small.texts))
        if (small.approximate <= large.approximate).all() and (is_fixed or small.has_word(_OF_SUCCESSES) or named):
            raise InputError(
                f"Column {large.name!r} could hold the trials or a second outcome. If it holds the trials, name it "
                "with trials=; if not, list both outcomes with columns=."
            )
    return None


def _without_percentages(cells: list[Column]) -> list[Column]:
    """Return the columns without those that give the counts again as percentages."""
    named = [c for c in cells if "%" in c.name or c.has_word(_PERCENT) or any("%" in x for x in c.texts[:3])]
    rest = [column for column in cells if column not in named]
    if len(rest) < 2 and named:
        if any(is_nearly_number(cell) and not str(cell).endswith("%") for cell in named[0].cells):
            return cells
        raise InputError(
            f"Column {named[0].name!r} seems to hold percentages, and the test needs the counts behind them. Give "
            "those, or if these are counts, list the outcomes with columns=."
        )
    for column in rest if len(rest) > 2 and len(rest[0].cells) > 1 else ():
        others = [one.approximate for one in rest if one is not column]
        with np.errstate(all="ignore"):
            shares = [100 * own / whole for own in others for whole in (sum(others), *others) if whole is not own]
        if any((abs(column.approximate - share) <= 0.5).all() for share in shares):
            raise InputError(
                f"Column {column.name!r} equals a percentage of the others. If it is one, name it with ignore=; if "
                "not, list the outcomes with columns=."
            )
    return rest
