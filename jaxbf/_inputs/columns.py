"""Signs that a column holds something other than observations."""

import re
from collections.abc import Iterable
from typing import Literal

import numpy as np

_INDEX_WORDS = "id|index|idx|no|nr|number|row|obs|observation|subject|unnamed"
_LABEL_WORDS = (
    f"{_INDEX_WORDS}|group|groups|grp|label|level|class|category|factor|treatment|trt|condition|arm|batch|lot|"
    "series|sample|lab|site|machine|operator|type|expt|experiment|run|replicate|rep|year|gruppe|groupe|grupo"
)
_VALUE_WORDS = {"value", "values", "y", "measurement", "response", "result", "wert", "valeur", "valor"}
# Names of columns in which 1 means censored, and of those in which it means observed.
_CENSORED = r"(is|right|left)?cens(or(ed|ing|ship)?|ure|ura)?|suspended|suspension|susp|runout|zensiert|nondetect"
_OBSERVED = r"uncensored|status|event|delta|observed|failed|failure|dead|died|death"
_YES = {"1", "true", "yes", "y"}


def words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def censoring(name: str, cells: Iterable[str]) -> Literal["marked", "complete"] | None:
    """Whether a column marks censored values, or is such a column and marks none."""
    levels: set[str] = set()
    for cell in cells:
        levels.add(cell.lower().removesuffix(".0"))
        if len(levels) > 4:
            return None
    levels -= {"", "nan", "none"}
    says_censored, says_observed = (any(re.fullmatch(p, word) for word in words(name)) for p in (_CENSORED, _OBSERVED))
    if any(re.search(rf"\b({_CENSORED})\b", level) for level in levels) or levels in ({"f", "s"}, {"+"}):
        return "marked"
    # "cens" is used both ways round, so only a full word can show that nothing is censored.
    if "censored" in words(name) and levels <= {"0", "false", "no", "n"}:
        return "complete"
    if says_observed and not says_censored and levels <= _YES | {"f", "failed", "failure", "dead", "observed"}:
        return "complete"
    is_measured = any(re.fullmatch(r"-?\d*[.,]\d+|\d\d+", level) for level in levels)
    return "marked" if (says_censored or says_observed) and not is_measured else None


def is_label_name(name: str) -> bool:
    """Whether a header such as "batch" or "Sample ID" names labels. "Batch 2" names a group."""
    parts = words(name)
    return bool(parts) and all(re.fullmatch(_LABEL_WORDS, part) for part in parts)


def is_index_name(name: str) -> bool:
    return name in ("#", "Unnamed: 0") or (is_label_name(name) and bool(re.fullmatch(_INDEX_WORDS, words(name)[-1])))


def is_value_name(name: str) -> bool:
    return " ".join(words(name.split("(")[0])) in _VALUE_WORDS


def is_row_number(numbers: np.ndarray) -> bool:
    return len(numbers) > 3 and numbers[0] in (0, 1) and bool((np.diff(numbers) == 1).all())


def looks_like_labels(name: str, numbers: np.ndarray, columns: int = 2) -> bool:
    """Whether a numeric column could as well be labels: by its name, or as a few values that repeat."""
    present = numbers[~np.isnan(numbers)]
    levels, counts = np.unique(present, return_counts=True)
    whole = bool((levels % 1 == 0).all())
    if is_index_name(name) or is_row_number(numbers) or (is_label_name(name) and whole and len(levels) < len(present)):
        return True
    # A padded column is a group. Labels come with at least two values each.
    if len(present) < max(4, 0.9 * len(numbers)) or 2 * len(levels) > len(present):
        return False
    in_runs = np.count_nonzero(np.diff(present)) < len(levels)
    cyclic = bool((present[len(levels) :] == present[: -len(levels)]).all())
    # Counts in many columns repeat too, so there only codes from 0 or 1 without a gap are suspect.
    codes = whole and levels[0] in (0, 1) and levels[-1] - levels[0] < len(levels)
    return bool(cyclic or in_runs or codes or (columns == 2 and counts.min() > 1) or is_label_name(name))
