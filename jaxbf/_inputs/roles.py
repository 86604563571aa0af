"""The role of each column of a file or a frame. Where the table leaves doubt, the user is asked."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from jaxbf._errors import InputError
from jaxbf._inputs import columns as signs
from jaxbf._inputs.cells import Column, has_plus_sign, is_missing, is_nearly_number
from jaxbf._inputs.choices import Choices, ReadLog
from jaxbf._inputs.statistics import is_summary, split_pairs, statistics_of, transposed

_SAMPLED_CELLS = 5000
# Auxiliary columns say something about each observation. Each role is a field of `Choices`, and is never guessed.
AUXILIARY_ROLES = ("count", "event", "exposure", "trials", "se", "variance")


class ColumnRoles(NamedTuple):
    """The roles of a table's columns. ``form`` is "long", "wide" or "summary", and a single column counts as wide."""

    form: str
    values: list[Column]
    labels: Column | None = None
    auxiliary: dict[str, Column] = {}  # noqa: RUF012
    unused: Sequence[Column] = ()


def choose_layout(columns: list[Column], choices: Choices, log: ReadLog, named: bool, guess_long: bool) -> ColumnRoles:
    """Return the roles of the columns, from the user's choices and from what the table shows."""
    if choices.columns and (choices.value or choices.group or choices.layout in ("long", "summary")):
        raise InputError("--columns is for wide form, and --value and --group for long form; give one or the other.")
    if choices.layout == "wide" and (choices.value or choices.group):
        raise InputError("--value and --group are for long form; in wide form choose with --columns.")
    if given := [name for name in ("trials", "se", "variance") if getattr(choices, name)]:
        raise InputError(
            f"--{given[0]} is for {'successes' if choices.trials else 'effects'}; choose a test for those."
        )
    if choices.event and choices.exposure:
        raise InputError("--event is for lifetimes, and --exposure for counts; give one or the other.")
    if (choices.event_value or choices.censored_value) and not choices.event:
        raise InputError("--event-value and --censored-value name entries of a column; name it with --event.")
    if choices.event and choices.ignore_censoring:
        raise InputError("--event reads censoring, and --ignore-censoring ignores it; give one or the other.")
    if choices.count and choices.count == choices.value:
        raise InputError(
            "One column is chosen twice. --count says how often a row occurred; for counts to test, omit it."
        )
    if choices.exposure and choices.count and not choices.value and not choices.columns:
        raise InputError(
            f"--count says how often a row occurred. Name the column of counts to test, such as {choices.count!r}, "
            "with --value."
        )
    value, labels = (pick(columns, name) if name else None for name in (choices.value, choices.group))
    listed = [pick(columns, name) for name in choices.columns or ()]
    auxiliary = {role: pick(columns, name) for role in AUXILIARY_ROLES if (name := getattr(choices, role))}
    chosen = [column for column in (value, labels, *listed, *auxiliary.values()) if column]
    if len(set(chosen)) < len(chosen):
        raise InputError("One column is chosen twice; name different ones.")
    may_sum_up = choices.layout in (None, "summary") and not auxiliary
    if (
        may_sum_up
        and choices.totals is None
        and not labels
        and (table := transposed(columns, [value] if value else listed))
    ):
        log.notes.append("The table has a row for each statistic.")
        return ColumnRoles("summary", table[1:], table[0])

    rest = [c for c in columns if c not in chosen and not _set_aside(c, columns, choices, log)]
    if choices.count and not (
        value or listed or any(c.is_numeric or any(map(is_nearly_number, c.cells)) for c in rest)
    ):
        raise InputError(
            "--count says how often a row occurred, and no other column holds numbers. "
            f"If {choices.count!r} holds the counts to test, name it with --value instead."
        )
    if listed:
        layout = ColumnRoles("wide", listed)
    elif choices.layout == "summary" or (may_sum_up and value is None and is_summary(split_pairs(rest))):
        rest = split_pairs(rest)
        statistics = statistics_of(rest)
        others = [c for c in rest if c not in statistics and (not c.is_numeric or signs.is_label_name(c.name))]
        layout = ColumnRoles("summary", list(statistics), labels or next(iter(others), None))
    else:
        rest = _without_identifiers(rest, columns[0], named, value is not None, log)
        if choices.layout == "wide":
            layout = ColumnRoles("wide", rest)
        elif guess_long:
            layout = _raw_layout(rest, value, labels, named, choices.layout == "long")
        else:
            layout = _stated_layout(rest, value, labels)
        texts = [column for column in rest if not column.is_numeric and column not in layout.values]
        if guess_long and choices.exposure and not layout.labels and len(texts) == 1:
            # Totals come in one row for each group, so their labels do not repeat.
            layout = ColumnRoles("long", layout.values, texts[0])
        entries = set(layout.labels.texts) if layout.labels and not labels and not value else set()
        if layout.labels and any(map(has_plus_sign, entries)) and not any(re.search(r"[^\d.,+ ]", e) for e in entries):
            log.warnings.append(
                f"Column {layout.labels.name!r} was read as labels. If it holds lifetimes, list the groups' columns "
                "with --columns; if not, name it with --group."
            )
    used = [*layout.values, *filter(None, [layout.labels])]
    if hidden := [column for column in used if column.hidden and column not in chosen and choices.hidden is None]:
        raise InputError(
            f"Column {hidden[0].name!r} is hidden. Pass --hidden skip to leave it out, or --hidden include."
        )
    if auxiliary and (layout.form == "summary" or len(layout.values) != 1):
        raise InputError(f"--{next(iter(auxiliary))} goes with one column of observations; name it with --value.")
    if not layout.values and layout.form != "summary":
        raise InputError("No column holds observations. Name one with --value.")
    if unused := [column for column in rest if column not in used]:
        log.notes.append(f"Columns not used: {', '.join(repr(column.name) for column in unused)}.")
    return layout._replace(auxiliary=auxiliary, unused=unused)


def refuse_options(choices: Choices, allowed: Sequence[str], table: str) -> None:
    """Raise an error for a choice of columns that this kind of table has no use for, since it would be ignored."""
    options = "value", "group", "columns", "groups", "subject", "paired", "event_value", *AUXILIARY_ROLES
    if given := [name for name in options if name not in allowed and getattr(choices, name)]:
        raise InputError(f"--{given[0].replace('_', '-')} does not go with {table}, which this test takes.")


def pick(columns: Sequence[Column], name: str) -> Column:
    """Return the column with this exact name, or else with this name in any case, or else with this number."""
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


def _set_aside(column: Column, columns: list[Column], choices: Choices, log: ReadLog) -> bool:
    if all(map(is_missing, column.cells)):
        if signs.words(column.name) == ["group"] and not choices.columns and len(column.cells):
            raise column.fault(0, "is a missing label, as are all others. Fill them in, or choose with --columns.")
        if not column.name.startswith("column "):
            log.notes.append(f"Column {column.name!r} is empty, and was skipped.")
        return True
    censoring = signs.censoring(column.name, column.levels) if len(columns) > 1 else None
    if censoring and choices.event:
        log.notes.append(f"Column {column.name!r} was not used; events come from {choices.event!r}.")
        return True
    remedy = "If so, name it with --event. If it means something else, pass --ignore-censoring"
    if censoring == "marked" and not choices.ignore_censoring:
        raise InputError(f"Column {column.name!r} seems to mark censored values. {remedy}, or --group to group by it.")
    if censoring == "possible":
        if not choices.ignore_censoring:
            log.warnings.append(f"Column {column.name!r} may mark censored values. {remedy}.")
        return False
    if censoring:
        log.notes.append(f"Column {column.name!r} may mark censoring; every value was taken as observed.")
    return censoring is not None


def _without_identifiers(rest: list[Column], first: Column, named: bool, has_value: bool, log: ReadLog) -> list[Column]:
    kept = list(rest)
    for column in rest if named else ():
        is_unnamed = column.name in ("column 1", "Unnamed: 0") and column is first
        if not (has_value or any(other.is_numeric for other in kept if other is not column)):
            continue
        if column.is_numeric:
            found = signs.identifies_rows(column.name, column.approximate, is_unnamed)
        else:
            found = (is_unnamed or signs.is_index_name(column.name)) and not _repeats(column)
        if found:
            kept.remove(column)
            log.notes.append(f"Column {column.name!r} numbers or names the rows, and was skipped.")
    return kept


def _stated_layout(rest: list[Column], value: Column | None, labels: Column | None) -> ColumnRoles:
    """Return the roles of a frame's columns as the user stated them. A frame's labels are never guessed."""
    if labels and value is None and len(rest) != 1:
        raise InputError(f"Name the one column of observations with --value; there are {_listed(rest) or 'none'}.")
    if labels or value:
        return ColumnRoles("long" if labels else "wide", [value or rest[0]], labels)
    hint = "For long form pass --value and --group; for wide form --columns."
    for column in rest if len(rest) > 1 else ():
        if not column.is_numeric or str(getattr(column.source, "dtype", "")).lower().startswith("categor"):
            raise InputError(f"Column {column.name!r} could hold labels or data. {hint}")
    if len(rest) > 1:
        _require_wide(rest, True, hint)
    return ColumnRoles("wide", rest)


def _repeats(column: Column) -> bool:
    return len(set(column.texts)) < len(column.cells)


def _raw_layout(
    rest: list[Column], value: Column | None, labels: Column | None, named: bool, is_long: bool
) -> ColumnRoles:
    numeric = [column for column in rest if column.is_numeric]
    if not numeric and value is None:
        # The column that is nearest to numeric is read, so that the error can name a faulty cell.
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
        return ColumnRoles("wide", numeric)

    others = [column for column in rest if column is not value]
    if labels is None and others:
        likely = [
            c
            for c in others
            if _repeats(c) and (not c.is_numeric or signs.is_label_name(c.name) or (is_long and len(others) == 1))
        ]
        likely = [column for column in others if _is_group_column(column)] or likely
        if len(likely) > 1 or (
            not likely and any(signs.looks_like_labels(c.name, c.approximate) and _repeats(c) for c in others)
        ):
            raise InputError(
                "It is not clear which column holds the group labels; pass --group, or --columns for one group. "
                f"The columns are {_listed(rest)}."
            )
        labels = next(iter(likely), None)
    return ColumnRoles("long", [value], labels) if labels else ColumnRoles("wide", [value])


def _is_group_column(column: Column) -> bool:
    return signs.words(column.name) in (["group"], ["label"]) and (_repeats(column) or not column.is_numeric)


def _require_wide(columns: list[Column], named: bool, choices: str) -> None:
    codes = [column.approximate for column in columns]
    for column, values in zip(columns, codes, strict=True):
        if signs.looks_like_labels(column.name, values, len(columns)):
            raise InputError(f"Column {column.name!r} could hold labels or data. {choices}")
    for at, column in enumerate(columns):
        if signs.is_count_name(column.name) and not (codes[at] % 1 > 0).any():
            raise InputError(
                f"Column {column.name!r} could hold counts, the sizes in a summary, or data. If it says how often each "
                "value occurred, pass --count; if it holds counts to test, --value. "
                f"{choices}"
            )
        if signs.looks_like_identifiers(column.name, codes[at], codes[:at] + codes[at + 1 :], at == 0):
            raise InputError(f"Column {column.name!r} could hold identifiers or data. {choices}")
    if not named and len(columns) == 3 and (codes[0] % 1 == 0).all() and (codes[2] % 1 > 0).any():
        raise InputError(
            "The three columns could be groups, or n, mean and spread. Add a header, or pass --layout wide."
        )
