"""What the value labels of an SPSS or Stata file say about a column's numbers."""

import re

import numpy as np

from jaxbf._errors import InputError
from jaxbf._tables.cells import Column, as_label, is_number
from jaxbf._tables.options import Options

_NO_ANSWER = re.compile(
    r"\b(do(n.?t| not) know|refus\w*|declin\w*|missing|unknown|skip\w*|inap\w*|iap|dk|n/?a|prefer not|"
    r"(no|not|non)[ -]?(answer\w*|response|opinion|data|applicable|asked|available|stated|recorded|ascertained|sure)|"
    r"can.?t (say|choose)|wei(ß|ss) nicht|keine angabe|ne sai[st] pas|no sabe)\b",
    re.I,
)


def _shown(codes: list[float], column: Column) -> str:
    return ", ".join(f"{as_label(code)} ({column.labelled_codes[code]!r})" for code in codes[:6])


def _off_the_scale(column: Column, answers: list[float]) -> set[float]:
    """Return the labelled codes that a gap or their sign sets apart from the other values.

    ``answers`` are the labelled codes whose labels do not speak of a missing answer.
    """
    bare, labelled = column.unlabelled_codes, column.labelled_codes
    stated = [code for code in column.value_labels if not isinstance(code, str)]
    points = np.union1d(bare, stated)
    if len(bare) > 1:
        low, high, step = bare[0], bare[-1], max(np.diff(bare).max(), 1)
    else:
        low = high = min((code for code in (*bare, *answers) if code >= 0), default=points[-1])
        step = max(np.quantile(np.diff(points), 0.5, method="lower"), 1) if len(points) > 1 else 1
    for point in points[points > high]:
        high = point if point - high <= step else high
    for point in points[points < low][::-1]:
        low = point if low - point <= step else low
    # A scale with negative points, such as -3 to 3, is symmetric.
    if (bare >= 0).all() and -low not in (high, *stated[-1:]):
        low = max(low, 0)
    # Labels at the two ends anchor a scale, even if nobody chose the points next to them.
    ends = [code for code in stated if code in answers or code not in labelled]
    if len(ends) == 2 and len(bare) and min(ends) <= bare[0] and bare[-1] <= max(ends):
        anchors = [end for end in ends if (end >= 0 or -end in ends) and not re.fullmatch("9+[789]", as_label(end))]
        low, high = min(low, *anchors, np.inf), max(high, *anchors, -np.inf)
    # A label that repeats its number, as in "90 or older", describes a measurement.
    return {
        code
        for code, label in labelled.items()
        if not low <= code <= high and (code not in answers or as_label(code) not in re.findall(r"-?\d+", label))
    }


def without_nonresponse(column: Column, numbers: np.ndarray, options: Options, notes: list[str]) -> np.ndarray:
    """Return a column's numbers with NaN for the codes that are no measurements.

    A code's label and its place off the scale must both say so. If only one does, the user is asked.
    """
    if not (labelled := column.labelled_codes):
        return numbers
    if all(map(is_number, labelled.values())):
        odd = [code for code, label in labelled.items() if label.strip() != as_label(code)]
        if odd and options.labels != "keep":
            raise InputError(
                f"In column {column.name!r} the labels are other numbers than their codes: {_shown(odd, column)}. If "
                'the labels are the measurements, recode the column; if the codes are, pass labels="keep".'
            )
        return numbers
    if options.missing is not None:
        return numbers
    worded = {code for code, label in labelled.items() if _NO_ANSWER.search(label)}
    apart = _off_the_scale(column, [code for code in labelled if code not in worded])
    if doubtful := sorted(worded ^ apart):
        raise InputError(
            f"In column {column.name!r}, {_shown(doubtful, column)} may stand for a missing answer. If so, name all "
            'such codes with missing= and pass nan_policy="omit". If they are measurements, pass missing=[].'
        )
    if not (certain := sorted(worded & apart)):
        return numbers
    notes.append(f"In column {column.name!r}, {_shown(certain, column)} was read as a missing value.")
    return np.where(np.isin(numbers, certain), np.nan, numbers)


def require_plain_role(column: Column) -> None:
    """Raise an error if a predictor with value labels could as well be a factor as a scale."""
    labelled = [label for label in column.labelled_codes.values() if not _NO_ANSWER.search(label)]
    bare = len(column.unlabelled_codes) if labelled else 0
    if column.is_numeric:
        is_doubtful = column.measure == "nominal" or (column.measure != "scale" and len(labelled) >= bare)
    else:
        is_doubtful = column.measure == "scale" or bare > 0
    if is_doubtful and len(labelled) + bare > 2:
        raise InputError(
            f"Column {column.name!r} has labels for {len(labelled)} of its {len(labelled) + bare} values, and could be "
            f"a factor or a scale. Write C({column.name}) for a factor, or I({column.name}) for one slope."
        )
