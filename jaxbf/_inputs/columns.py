"""Signs that a column holds something other than observations."""

import re

import numpy as np

_LABEL_WORDS = (
    "group|groups|grp|label|level|class|category|factor|treatment|trt|condition|arm|batch|lot|series|sample|"
    "lab|site|machine|operator|type|expt|experiment|run|id|index|idx|no|nr|number|row|obs|subject|replicate|"
    "rep|year|gruppe|groupe|grupo"
)
_CENSORING_WORDS = (
    r"(un|is|right|left)?_?cens(or(ed|ing|ship)?)?|status|event|events|delta|observed|failed|failure|dead|died|"
    r"death|suspended|suspension|susp|runout|zensiert|censure|nondetect"
)


def words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def is_censoring_name(name: str) -> bool:
    """Whether a header is one that survival data use to mark censoring."""
    parts = words(name)
    marks = [part for part in parts if re.fullmatch(_CENSORING_WORDS, part)]
    fillers = {"is", "flag", "indicator", "code", "right", "left", "or", "f", "s", "0", "1", "vital"}
    return any("cens" in mark for mark in marks) or (bool(marks) and set(parts) <= fillers | set(marks))


def is_label_name(name: str) -> bool:
    """Whether a header such as "batch" or "Sample ID" names labels. "Batch 2" names a group."""
    parts = words(name)
    return name == "#" or (bool(parts) and all(re.fullmatch(_LABEL_WORDS, part) for part in parts))


def is_row_number(numbers: np.ndarray) -> bool:
    return len(numbers) > 3 and numbers[0] in (0, 1) and bool((np.diff(numbers) == 1).all())


def looks_like_labels(name: str, numbers: np.ndarray) -> bool:
    """Whether a numeric column could as well be labels: by its name, or as a few values that all repeat."""
    present = numbers[~np.isnan(numbers)]
    if is_label_name(name) or is_row_number(present):
        return True
    levels, counts = np.unique(present, return_counts=True)
    if len(present) < max(4, 0.9 * len(numbers)) or 2 * len(levels) > len(present):
        return False
    in_runs = np.count_nonzero(np.diff(present)) < len(levels)
    cyclic = bool((present[len(levels) :] == present[: -len(levels)]).all())
    coded = bool((levels % 1 == 0).all()) and (levels[0] in (0, 1) or len(levels) <= 3 or counts.min() > 1)
    return bool(coded or cyclic or (in_runs and 2 * np.count_nonzero(counts > 1) > len(levels)))
