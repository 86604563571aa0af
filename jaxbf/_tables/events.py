"""Which rows are events and which are censored.

Codings conflict, so the user is asked which entry means an event unless the table shows it.
"""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxbf._errors import InputError
from jaxbf._tables.cells import RIGHT_ONLY, Column, as_label, has_plus_sign, is_missing, words
from jaxbf._tables.options import Options

_ENDED = r"fail(ed|ures?|s)?|dead|died|death|deceased|event|broken?|relapsed?|observed|exact|(un|not )censored"
_LASTING = (
    r"(right )?censored|suspended|suspension|run ?out|zensiert|alive|living|surviv(ed|ing|or)|intact|ongoing|"
    r"(still )?(running|working|operating)|withdrawn|lost( to follow ?up)?|in service|unfailed|unbroken|"
    r"(no|not) (failed|failure|event|relapsed?|dead|observed)"
)
# Under these names 1 can mean an event or a censored value, so they do not settle the coding.
_TWO_WAYS = (
    r"\w*cens\w*|cnsr|susp\w*|no|non|not|never|without|free|ok|good|pass(ed)?|success|active|remission|un(fail|obs)\w*"
)
_VAGUE = r"c|s|flag|code|state|type|survival|surv"
_OF_STATES = r"status|state|event|fail\w*|\w*cens\w*|susp\w*|f|fs"
# Under these names, 1 is the event by a convention that hardly varies.
_OF_EVENTS = rf"{_ENDED}|events|evt?|e|d|delta|\w*stat(us)?|fail\w*|deaths|mortality|recur\w*|progress\w*"
_FLAGS = [("1", "0"), ("true", "false"), ("yes", "no"), ("y", "n"), ("t", "f")]
_SUCCESS = r"1|true|t|yes|y|success(es|ful)?|pass(ed)?|pos(itive)?|present|correct|hits?|ja|oui|s[ií]"
_FAILURE = r"0|false|no|none|fail(ed|ures?)?|neg(ative)?|absent|incorrect|miss(es)?|nein|non"
# These are what a study counts, though nobody would call them a success.
_COUNTED = r"cases?|events?|dead|died|deaths?|relapsed?"
_OTHER_CENSORING = r"(left|interval) ?(cens\w*)?|nondetect"


def without_plus_signs(column: Column) -> tuple[Column, np.ndarray | None]:
    """Return the column with 12 in place of "12+", and the cells that had such a sign, or None if none had."""
    if str not in column.kinds or column.value_labels or "+" not in "".join(column.texts):
        return column, None
    marked = np.fromiter(map(has_plus_sign, column.cells), bool, len(column.cells))
    if not marked.any():
        return column, None
    cells = [str(cell)[:-1].rstrip() if mark else cell for cell, mark in zip(column.cells, marked, strict=True)]
    return replace(column, cells=cells, source=None), marked


def read_events(
    column: Column, places: np.ndarray, options: Options, notes: list[str], other: str = "censored value"
) -> np.ndarray:
    """Return 1 (an event), 0 (censored) or NaN for every row. The entries at ``places`` show the coding."""
    name = " ".join(words(column.name))
    if re.search(r"\b((left|interval) ?cens|nondetect)", name):
        raise InputError(f"Column {column.name!r} marks left or interval censoring. {RIGHT_ONLY}")
    texts = np.array(column.texts, dtype=object)
    spelled = {_key(text): text for text in dict.fromkeys(texts[places])}
    codes = {_key(code): _key(column.value_labels.get(code, code)) for code in options.missing or ()}
    entries = [key for key in spelled if not is_missing(key) and key not in codes.values()]
    events, censored = (_named(column, given, spelled) for given in (options.event_value, options.censored_value))

    def shown(keys: Sequence[str]) -> str:
        return ", ".join(repr(spelled[key]) for key in keys[:8]) + ", …" * (len(keys) > 8) or "nothing"

    if unfit := [key for key in entries if re.fullmatch(_OTHER_CENSORING, _phrase(key)) and key not in censored]:
        raise InputError(f"Column {column.name!r} has {shown(unfit)}: left or interval censoring. {RIGHT_ONLY}")
    rest = [key for key in entries if key not in events and key not in censored]
    if set(events) & set(censored) or (events and censored and rest):
        raise InputError(
            f"Column {column.name!r} holds {shown(entries)}. List each once, with event_value= or censored_value=."
        )
    # Where one kind of row is marked and the other left blank, omitting the blanks would drop that whole kind.
    if len(entries) == 1 and "" in spelled and "" not in (*events, *censored):
        raise InputError(
            f"Column {column.name!r} holds only {shown(entries)} and blanks. If blank means an event, pass "
            'event_value=""; if it means censored, censored_value="". If it means unknown, write NA.'
        )
    if events or censored:
        if len(rest) > 1:
            raise InputError(
                f"Column {column.name!r} also holds {shown(rest)}. If they all mean "
                f"{f'a {other}' if events else 'an event'}, list them with "
                f"{'censored' if events else 'event'}_value=; if one means unknown, name it with missing=."
            )
        events, censored = events or rest, censored or rest
    elif (settled := _settled(name, entries)) is not None:
        events, censored = settled, [key for key in entries if key not in settled]
    else:
        hint = " In R's coding 2 is the event, and in others 1." * (set(entries) == {"1", "2"})
        raise InputError(
            f"Column {column.name!r} holds {shown(entries)}, and it is not clear which means that the event (the "
            f"failure) was seen.{hint} Name that entry with event_value=."
        )
    notes.append(f"In column {column.name!r}, {shown(events)} was taken as an event and {shown(censored)} as censored.")
    meaning = dict.fromkeys(events, 1.0) | dict.fromkeys(censored, 0.0)
    known = {text: meaning.get(_key(text), np.nan) for text in set(texts)}
    return np.fromiter(map(known.__getitem__, texts), float, len(texts))


def success_label(levels: Sequence[str], may_be_counted: bool = True) -> tuple[str, bool]:
    """Return the label of a binary outcome that counts as the success, and whether the labels settle that.

    If they do not, it is the last level, as in R. ``may_be_counted`` lets a label such as "dead" settle it.
    """
    phrases = [re.sub(r"^(n|num|number|count)( of)? ", "", _phrase(_key(level))) for level in levels]
    negations = "|".join(rf"(no|not|non|un|without|did not) ?{re.escape(phrase)}" for phrase in phrases)
    failures = [bool(re.fullmatch(f"{_FAILURE}|{negations}|(no|not|non) .+", phrase)) for phrase in phrases]
    for known in (
        [bool(re.fullmatch(_SUCCESS, phrase)) for phrase in phrases],
        [any(failures) and not is_failure for is_failure in failures],
        [may_be_counted and bool(re.fullmatch(_COUNTED, phrase)) for phrase in phrases],
    ):
        if sum(known) == 1:
            return levels[known.index(True)], True
    return levels[-1], False


def _key(entry: object) -> str:
    return re.sub(r"(?<=\d)[.,]0+$", "", (as_label(entry) if isinstance(entry, float) else str(entry)).strip().lower())


def _phrase(key: str) -> str:
    return " ".join(words(key))


def _named(column: Column, given: Sequence[object] | None, spelled: dict[str, str]) -> list[str]:
    """Return the entries that the user listed. A labelled code goes by its label or its number, and True is also 1."""
    aliases = {_key(code): _key(label) for code, label in column.value_labels.items()}
    aliases = {"1": "true", "0": "false", "true": "1", "false": "0"} | aliases
    keys = [key if key in spelled else aliases.get(key, key) for key in map(_key, given or ())]
    for entry, key in zip(given or (), keys, strict=True):
        if key not in spelled:
            raise InputError(
                f"Column {column.name!r} has no entry {entry!r}; choose from "
                f"{', '.join(map(repr, list(spelled.values())[:8]))}."
            )
    return keys


def _settled(name: str, entries: list[str]) -> list[str] | None:
    """Return the entries that mean an event, or None if neither they nor the column's name show that."""
    # In CDISC's standard for trials, 0 is the event and each positive number is a reason for censoring.
    if name == "cnsr" and all(key.isdigit() for key in entries):
        return [key for key in entries if key == "0"]
    ended = [key for key in entries if re.fullmatch(_ENDED, _phrase(key))]
    if all(key in ended or re.fullmatch(_LASTING, _phrase(key)) for key in entries):
        return ended
    # F also stands for false, female and finished, and S for success.
    if set(entries) in ({"f", "s"}, {"f", "c"}):
        return ["f"] if re.search(rf"\b({_OF_STATES})\b", name) else None
    flags = next((pair for pair in _FLAGS if set(entries) <= set(pair)), None)
    if flags is None or entries == ["f"]:
        return None
    name = re.sub(r"^(is|was|has) ?| (flag|indicator|ind)$", "", name)
    # The three words excluded here mean censoring in one study, and the event in another.
    if re.fullmatch(_LASTING, name) and name not in ("lost", "withdrawn", "working"):
        return [key for key in entries if key == flags[1]]
    is_vague = re.search(rf"\b({_TWO_WAYS}|{_LASTING})\b", name) or re.fullmatch(_VAGUE, name)
    if (is_vague and not re.fullmatch(_ENDED, name)) or not re.search(rf"\b({_OF_EVENTS})\b", name):
        return None
    return [key for key in entries if key == flags[0]]
