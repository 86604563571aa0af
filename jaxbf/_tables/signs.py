"""What a column's name and entries say about it: whether it holds observations, and which entries mean an event."""

import re
from collections.abc import Sequence
from typing import Literal

import numpy as np

from jaxbf._errors import InputError
from jaxbf._tables.cells import RIGHT_ONLY, Column, as_label, is_missing, words
from jaxbf._tables.options import Options

_INDEX_WORDS = "id|index|idx|no|nr|number|row|obs|observation|subject|unnamed|rownames?"
_LABEL_WORDS = (
    f"{_INDEX_WORDS}|group|groups|grp|label|level|class|category|factor|treatment|trt|condition|arm|batch|lot|"
    "series|sample|lab|site|machine|operator|type|expt|experiment|run|replicate|rep|year|gruppe|groupe|grupo"
)
_SUBJECTS = r"subj(ect)?|[sp]?id|ppt|pair|name|rat|mouse|child|pupil|worker|user|player|volunteer|donor|plant"
_COVARIATES = (
    r"age( years)?|sex|gender|bmi|height|weight|year|month|week|date|time|visit|dose( \w+)?|conc(entration)?|"
    r"temp(erature)?|stage|grade|education|income"
)
_VALUE_WORDS = {"value", "values", "y", "measurement", "response", "result", "wert", "valeur", "valor"}
# These match the names of columns in which 1 means censored, and of those in which it means observed.
_CENSORED = (
    r"(is|right|left)?cens(or(ed|ing|ship)?|ure|ura)?|ce?nso?re?d?|suspended|suspension|susp|runout|zensiert|"
    r"nondetect"
)
_OBSERVED = r"uncensored|status|event|delta|observed|failed|failure|dead|died|death|fustat"
_YES = {"1", "true", "yes", "y"}
_NO = {"0", "false", "no", "n"}
# These match the entries that say that a unit has failed, and those that say that it is still running.
_MAY_HAVE_ENDED = r"f|d|fail\w*|dead|died|death|deceased|event|broken?|relapsed?|observed"
_MAY_BE_LASTING = (
    r"c|s|r|alive|living|running|working|operating|surviv\w+|intact|ok|ongoing|withdrawn|lost|in service|(not? |un)\w+"
)
_COUNTS = r"counts?|freq(uency|uencies|s)?|anzahl|häufigkeit|effectif|frecuencia|tally"
_UNITS_OF_STUDY = r"participant|respondent|patient|person|case|animal|specimen|student|record|serial|trial|unit|item"


def censoring(column: Column) -> Literal["marked", "possible", "complete"] | None:
    """Return whether a column with these few entries marks censored values, possibly does, or shows complete data."""
    if not (levels := column.levels):
        return None
    parts = words(column.name)
    says_censored, says_observed = (any(re.fullmatch(p, word) for word in parts) for p in (_CENSORED, _OBSERVED))
    ended, lasting = ({level for level in levels if re.fullmatch(p, level)} for p in (_MAY_HAVE_ENDED, _MAY_BE_LASTING))
    if any(re.search(rf"\b({_CENSORED})\b", level) for level in levels) or levels in ({"f", "s"}, {"f", "c"}, {"+"}):
        return "marked"
    # Single letters such as C and D also name groups.
    if ended and lasting and ended | lasting == levels and max(map(len, ended)) > 1:
        return "marked"
    # In a column named "cens", 1 can mean either, so only the full word can show that nothing is censored.
    if "censored" in parts and levels <= _NO:
        return "complete"
    if says_observed and not says_censored and levels <= _YES | {"f", "failed", "failure", "dead", "observed"}:
        return "complete"
    is_flag = levels <= _YES | _NO and bool(levels & _NO) and bool(levels & _YES)
    if parts == ["e"] and is_flag:
        return "marked"
    if any(re.fullmatch(r"-?\d*[.,]\d+|\d\d+", level) for level in levels):
        return None
    # A name such as "marital status" need not concern censoring, so the entries must suggest it too.
    if len(parts) > 1 and not says_censored and [word for word in parts if re.fullmatch(_OBSERVED, word)] == ["status"]:
        is_coded = levels <= _YES | _NO | {"2"}
        is_vital = bool({"vital", "survival", "surv", "os", "pfs", "dfs", "final", "fail"} & set(parts))
        return "marked" if is_vital else "possible" if is_coded or ended else None
    if says_censored or says_observed:
        is_unrelated = parts == ["status"] and not ended and not is_flag and all(len(level) > 3 for level in levels)
        return "possible" if is_unrelated else "marked"
    is_hinted = re.fullmatch(r"d|ev|evt|\w*stat|fail\w*|relapsed?|alive|outcome", "".join(parts))
    return "possible" if is_flag and is_hinted else None


def marks_the_largest(entries: np.ndarray, values: np.ndarray) -> bool:
    """Return whether one of two entries stands only beside the values tied at the maximum, as in a stopped test."""
    if not len(values) or np.isnan(values).all():
        return False
    largest = values == np.nanmax(values)
    inside, outside = set(entries[largest]), set(entries[~largest])
    return largest.sum() > 1 and len(inside) == len(outside) == 1 and inside != outside and len(np.unique(values)) > 3


def names_variances(name: str) -> bool:
    return bool({"v", "vi", "var", "vars", "variance", "variances"} & set(words(name))) and not names_errors(name)


def names_errors(name: str) -> bool:
    return bool(re.search(r"\b(se|sei|sete|sem|std ?err(or)?s?|standard errors?)\b", " ".join(words(name))))


def is_count_name(name: str) -> bool:
    return bool(re.fullmatch(rf"{_COUNTS}|n", " ".join(words(name))))


def are_frequencies(name: str, numbers: np.ndarray, groups: list[np.ndarray]) -> bool:
    """Return whether a column may say how often the values in these groups occurred.

    A table of frequencies lists each value once.
    """
    numbers, groups = numbers[~np.isnan(numbers)], [group[~np.isnan(group)] for group in groups]
    if not len(numbers) or (numbers < 0).any() or (numbers % 1).any() or (numbers <= 1).all() or is_serial(numbers):
        return False
    steps = [np.diff(np.sort(group)) for group in groups]
    are_distinct = all((step > 0).all() for step in steps)
    if is_count_name(name) or not are_distinct:
        return is_count_name(name) and (are_distinct or words(name) != ["n"])
    if is_label_name(name) or is_subject_name(name):
        return False
    is_sorted = any(all((sign * np.diff(group) > 0).all() for group in groups) for sign in (1, -1))
    # Measurements seldom fill a grid without a tie, or come out the same in every group.
    is_grid = all(len(step) > 2 and np.allclose(step, step[0], atol=0) for step in steps)
    is_shared = len(groups) > 1 and len(steps[0]) > 0 and all(set(group) == set(groups[0]) for group in groups)
    if is_shared or (is_grid and (is_sorted or sum(map(len, groups)) > 5)):
        return True
    # Any continuous measurements are distinct, so beyond this the name must speak too. A vague one needs sorted values.
    names = "qty|quantity" + f"|{_COUNTS}|n|number|weights?" * (is_sorted and len(steps[0]) > 1)
    return any(re.fullmatch(names, word) for word in words(name))


def missing_codes(groups: list[np.ndarray]) -> list[float]:
    """Return the values, such as 999 or -99, that lie far from all the others."""
    values = np.concatenate([np.empty(0), *groups])
    nines = [10.0**power - less for power in range(2, 10) for less in (1, 2, 3)]
    codes = [*nines, *(-code for code in nines), 99.9, 999.9, 9999.9, 99.99, 999.99, -99.9, -999.9, -99.99, -999.25]
    codes += [-9, -1, 888, 8888, 777, 7777, -88, -77, -888]
    is_code = np.isin(values, codes) | np.isin(values, np.array(codes, np.float32))
    rest = values[~is_code & np.isfinite(values)]
    if len(rest) < 3 or not is_code.any():
        return []
    low, high = float(rest.min()), float(rest.max())

    def is_far(code: float) -> bool:
        gap = max(code - high, low - code)
        if code < 0 <= low:
            return (
                code < -9
                or gap > high - low
                or (len(rest) >= 20 and (values == code).sum() > 1 and gap > (high - low) / 4)
            )
        return code != -1 and gap > 2 * (high - low)

    return [float(f"{code:.7g}") if code % 1 else float(code) for code in np.unique(values[is_code]) if is_far(code)]


def is_label_name(name: str) -> bool:
    """Return whether a header names a column of labels, as "batch" and "Sample ID" do. "Batch 2" names a group."""
    parts = words(name)
    return bool(parts) and all(re.fullmatch(_LABEL_WORDS, part) for part in parts)


def is_index_name(name: str) -> bool:
    return name in ("#", "Unnamed: 0") or (is_label_name(name) and bool(re.fullmatch(_INDEX_WORDS, words(name)[-1])))


def is_subject_name(name: str) -> bool:
    return any(re.fullmatch(rf"{_UNITS_OF_STUDY}|{_SUBJECTS}", word) for word in words(name))


def is_covariate_name(name: str) -> bool:
    """Return whether a header names something that describes a row, and is seldom a group or an outcome."""
    return bool(re.fullmatch(_COVARIATES, " ".join(words(name.split("(")[0]))))


def is_remark_name(name: str) -> bool:
    return any(re.fullmatch(r"notes?|comments?|remarks?|bemerkung(en)?", word) for word in words(name))


def is_value_name(name: str) -> bool:
    return " ".join(words(name.split("(")[0])) in _VALUE_WORDS


def is_serial(numbers: np.ndarray) -> bool:
    return len(numbers) > 3 and numbers[0] % 1 == 0 and bool((np.diff(numbers) == 1).all())


def identifies_rows(name: str, numbers: np.ndarray, is_unnamed: bool) -> bool:
    """Return whether a column certainly identifies the rows.

    Its name and its values must both say so, since a name such as "patient" may also be that of a group.
    """
    present, last = numbers[~np.isnan(numbers)], "".join(words(name)[-1:])
    if is_serial(present) and (
        is_unnamed or is_index_name(name) or re.fullmatch(rf"{_UNITS_OF_STUDY}|{_INDEX_WORDS}", last)
    ):
        return last not in ("patient", "case") or len(present) > 5
    is_key = is_unnamed or last in ("id", "idx", "rownames") or name == "Unnamed: 0"
    return (
        is_key
        and 2 * len(present) > len(numbers)
        and not (present % 1).any()
        and len(np.unique(present)) == len(present)
    )


def looks_like_identifiers(name: str, numbers: np.ndarray, others: list[np.ndarray], is_first: bool) -> bool:
    """Return whether distinct whole numbers follow a pattern that measurements seldom do."""
    present = numbers[~np.isnan(numbers)]
    if len(present) < max(4, 0.7 * len(numbers)) or (present % 1).any() or len(np.unique(present)) < len(present):
        return False
    steps, rest = np.diff(present), [other[~np.isnan(other)] for other in others]
    if len(others) > 1 and re.fullmatch(_UNITS_OF_STUDY, " ".join(words(name))) and is_first:
        return True
    # In a sorted table every column rises, so rising values alone do not show identifiers.
    if len(present) < 5 or all((np.diff(other) >= 0).all() for other in rest):
        return len(present) > 7 and is_serial(present)
    if (steps == steps[0]).all() or (len(present) > 7 and np.ptp(present) < len(present)):
        return True
    are_fractional = all((other % 1).any() for other in rest)
    is_apart = all(len(other) and present.min() > 10 * abs(other).max() for other in rest)
    return is_first and (
        (bool((steps > 0).all()) and (are_fractional or len(present) > 7)) or (are_fractional and is_apart)
    )


def looks_like_labels(name: str, numbers: np.ndarray, columns: int = 2) -> bool:
    """Return whether a numeric column could as well hold labels, by its name or because a few values repeat."""
    present = numbers[~np.isnan(numbers)]
    levels, counts = np.unique(present, return_counts=True)
    whole = bool((levels % 1 == 0).all())
    is_row_number = is_serial(numbers) and numbers[0] in (0, 1)
    if is_index_name(name) or is_row_number or (is_label_name(name) and whole and len(levels) < len(present)):
        return True
    # A column with many blanks is a padded group. As labels, its values would occur twice each on average.
    if len(present) < max(4, 0.9 * len(numbers)) or 2 * len(levels) > len(present):
        return False
    # Counts repeat too, so in a table of many columns only consecutive codes from 0 or 1 suggest labels.
    codes = whole and levels[0] in (0, 1) and levels[-1] - levels[0] < len(levels)
    return bool(follows_a_pattern(present) or codes or (columns == 2 and counts.min() > 1) or is_label_name(name))


def follows_a_pattern(numbers: np.ndarray) -> bool:
    """Return whether numbers come in runs or in a cycle, as the labels in a table do."""
    levels = len(np.unique(numbers))
    if 2 * levels > len(numbers) or not levels:
        return is_serial(numbers)
    return bool(np.count_nonzero(np.diff(numbers)) < levels or (numbers[levels:] == numbers[:-levels]).all())


# Which rows are events and which are censored.
#
# Codings conflict, so the user is asked which entry means an event unless the table shows it.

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
