"""A loaded table, and the ways in which every layout takes numbers and labels from its columns."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from jaxbf._errors import InputError
from jaxbf._tables.cells import Cell, Column, as_label, decimal_mark, is_missing, is_number, label_of, numbers
from jaxbf._tables.options import MAX_CELLS, ROLES, Options

# Markup, colour codes, and punctuation at either end. Signs stay, since A+ and A- or 5 and -5 are different labels.
_STRAY_MARKS = re.compile(r"</?[a-z]+>|&nbsp;|\x1b\[[\d;]*m|^[*_\"`]+|[*_\"`.,;:!?]+$")
_THOUSANDS = re.compile(r"[1-9]\d{0,2}([,.' ’\u00a0\u202f])\d{3}(\1\d{3})*")
# Among more labels than this, two that differ by a letter are no sign of a slip.
_FEW_LABELS = 20


@dataclass(frozen=True)
class Table:
    """The columns of a file or a frame, with what the user says about them.

    Attributes:
        notes: How the table has been read so far. Each step adds to them.
        delimiter: That of a text file.
        has_header: Whether the columns have names of their own.
        is_frame: Whether the table is a frame. Its user can see it, so its labels are not guessed.
        index: The levels of a frame's index. They hold no data, but may label the rows.
        columns_name: What a crosstab says that its columns are the levels of.
        group_order: The order of the groups in a groupby.
    """

    columns: list[Column]
    options: Options
    notes: list[str] = field(default_factory=list)
    delimiter: str | None = None
    has_header: bool = True
    is_frame: bool = False
    index: Sequence[Column] = ()
    columns_name: str | None = None
    group_order: Sequence[str] = ()

    def column(self, name: str) -> Column:
        """Return the column with this exact name, or else with this name in any case, or else with this number."""
        for fold in (str, lambda text: " ".join(text.casefold().split())):
            if len(found := [column for column in self.columns if fold(column.name) == fold(name)]) == 1:
                return found[0]
            if found:
                raise InputError(f"Several columns are named {name!r}; choose by number, from 1.")
        if re.fullmatch(r"[1-9]\d{0,5}", name, re.ASCII) and int(name) <= len(self.columns):
            return self.columns[int(name) - 1]
        raise InputError(f"There is no column {name!r}; the columns are {listed(self.filled)}.")

    @property
    def filled(self) -> list[Column]:
        return [column for column in self.columns if not column.is_empty]

    def named(self, *roles: str) -> dict[str, Column]:
        """Return the column that the user named for each of these roles."""
        return {role: self.column(name) for role in roles if (name := getattr(self.options, role))}

    def note_choice(self, text: str) -> None:
        """Note which columns were used, unless a frame's user named them."""
        if not (self.is_frame and (self.options.value or self.options.columns or self.options.formula)):
            self.notes.append(text)

    def parsed(self, columns: list[Column]) -> list[np.ndarray]:
        """Return the numbers in each column, with NaN for blanks."""
        typed = [c for c in columns if c.source is not None and (self.is_frame or c.kinds != {str})]
        texts = [column for column in columns if column not in typed]
        mark = self.options.decimal or ("." if self.is_frame else decimal_mark(texts, self.delimiter))
        if mark == "," and any("," in str(cell) for column in texts for cell in column.cells):
            self.notes.append("The decimal mark is a comma.")
        return [column.typed_numbers() if column in typed else numbers(column, mark) for column in columns]

    def numbers(self, columns: list[Column]) -> list[np.ndarray]:
        """Return the numbers in each column, with NaN also for the codes for a missing value."""
        found, codes = [], self.options.missing or ()
        for column, values in zip(columns, self.parsed(columns), strict=True):
            if codes and (coded := np.isin(values, np.array(codes, values.dtype))).any():
                self.notes.append(f"Read {coded.sum():,} value(s) as codes for a missing value.")
                values = np.where(coded, np.nan, values)
            found.append(without_nonresponse(column, values, self.options, self.notes))
        return found

    def counts(self, columns: list[Column]) -> list[np.ndarray]:
        """Return `numbers` for columns of counts, in which 1,230 and 1.230 can only be thousands."""
        marked = [text for column in columns if str in column.kinds for text in column.texts if not text.isdigit()]
        # A program that writes 12 as 12.000 does so in every cell.
        is_padded = len(marked) == sum(len(c.cells) for c in columns) and all(x.endswith("000") for x in marked)
        if self.options.decimal or is_padded or not any(map(_THOUSANDS.fullmatch, marked)):
            return self.numbers(columns)

        def whole(cell: Cell) -> Cell:
            return re.sub(r"\D", "", cell) if isinstance(cell, str) and _THOUSANDS.fullmatch(cell) else cell

        return self.numbers([replace(column, cells=list(map(whole, column.cells)), source=None) for column in columns])

    def frequencies(self, column: Column, used: np.ndarray) -> np.ndarray:
        """Return how often each row occurred, as this column says. A row that is not among ``used`` gets 0."""
        counts = np.zeros(len(column.cells))
        counts[used] = self.counts([column])[0][used]
        column.refuse(~((counts >= 0) & (counts == np.floor(counts))), "is no count. Give a whole number, 0 or more.")
        if counts.sum() > MAX_CELLS:
            raise InputError(f"The counts add up to more than the limit of {MAX_CELLS:,}. Give summary statistics.")
        self.notes.append(f"Each value is repeated as often as {column.name!r} says.")
        return counts.astype(int)

    def exposures(self, column: Column, used: np.ndarray) -> np.ndarray:
        """Return each row's exposure, or NaN where it is missing."""
        if re.search(r"(?<![a-z])(log|ln)(?!g)|offset", column.name.lower()):
            raise InputError(
                f"Column {column.name!r} is named as a log or an offset, and exposure= takes the time or size itself. "
                "Name a column that holds that, or rename this one if it does."
            )
        found = self.numbers([column])[0].astype(float)
        column.refuse(found <= 0, "is no exposure. Give a positive number, and not its log.", used)
        return found

    def labels(self, column: Column) -> tuple[list[str], np.ndarray]:
        """Return a column's distinct labels in their order of appearance, and each row's index among them."""
        labels, codes = column.coded_labels()
        if self.options.labels == "keep" or not (meant := _mistyped(labels, np.bincount(codes))):
            return labels, codes
        odd, usual = next(iter(meant.items()))
        if self.options.labels is None and not {odd, usual} <= set(self.options.groups or ()):
            raise column.fault(
                int(np.argmax(codes == labels.index(odd))),
                f'differs only slightly from {usual!r}. If they are one label, spell them alike or pass labels="merge";'
                ' if not, pass labels="keep".',
            )
        if self.options.labels is None:
            return labels, codes
        self.notes.append(
            f"Labels were merged: {', '.join(f'{one!r} with {other!r}' for one, other in meant.items())}."
        )
        merged = list(dict.fromkeys(meant.get(label, label) for label in labels))
        return merged, np.array([merged.index(meant.get(label, label)) for label in labels])[codes]

    def refuse_missing(self, column: Column, places: np.ndarray, fault: str, advice: str = "") -> None:
        """Raise an error for the first of these places of missing entries, unless the user omits such rows."""
        if len(places) and self.options.nan_policy != "omit":
            raise column.fault(int(places.min()), f'{fault}. Fill it in, or pass nan_policy="omit".{advice}')

    def selected(self, groups: list[str]) -> list[str]:
        """Return the groups that the user listed, or else all."""
        if not (wanted := self.wanted(groups)):
            return list(self.group_order) if set(self.group_order) == set(groups) else groups
        if unknown := [name for name in wanted if name not in groups]:
            raise InputError(f"There is no group {unknown[0]!r}; the groups are {', '.join(map(repr, groups[:20]))}.")
        if len(wanted) < len(groups):
            self.notes.append(f"Groups not used: {len(groups) - len(wanted)} of {len(groups)}.")
        return wanted

    def wanted(self, groups: list[str]) -> list[str]:
        """Return the names of the groups that the user listed, whether apart or joined by commas."""
        wanted = self.options.groups or []
        is_joined = len(wanted) == 1 and wanted[0] not in groups
        return distinct(list(map(label_of, wanted[0].split(",") if is_joined else wanted)))

    def crossed(self, parts: list[Column]) -> "Table":
        """Return the table grouped by each combination of the labels in these columns."""
        # A colon within a level, as in a time of day, would read as one more factor.
        levels = [[names[at].replace(":", ".") for at in codes] for names, codes in map(self.labels, parts)]
        cells = ["" if any(map(is_missing, row)) else ":".join(row) for row in zip(*levels, strict=True)]
        joined = Column(":".join(part.name for part in parts), cells, parts[0].rows)
        columns = [*(column.blank() if column in parts else column for column in self.columns), joined]
        return replace(self, columns=columns, options=replace(self.options, group=joined.name))


def _mistyped(labels: list[str], counts: np.ndarray) -> dict[str, str]:
    """Return the commoner label that each mistyped one seems to stand for."""
    usual: dict[str, int] = {}
    found = {}
    for at in np.argsort(-counts, kind="stable").tolist():
        bare = _STRAY_MARKS.sub("", unicodedata.normalize("NFKC", labels[at])).strip().casefold()
        if not bare or is_missing(labels[at]):
            continue
        # A slip of the fingers is rare beside the label that was meant.
        slips = (own for text, own in usual.items() if counts[own] >= 4 * counts[at] and _is_slip(bare, text))
        meant = usual.get(bare, next(slips, None) if len(labels) <= _FEW_LABELS and counts[at] <= 2 else None)
        if meant is None:
            usual[bare] = at
        else:
            found[labels[at]] = labels[meant]
    return found


def _is_slip(text: str, meant: str) -> bool:
    """Return whether a word has one letter more or less than another, or two that are exchanged."""
    short, long = sorted((text, meant), key=len)
    if not long.replace(" ", "").isalpha() or len(set(meant)) < 3 or (len(meant) < 4 and len(short) < len(long)):
        return False
    # A last letter on its own makes another label, as in "grade" and "grade a".
    fewer = (long[:at] + long[at + 1 :] for at in range(len(long)) if long[at - 1 : at] != " ")
    return short in (*fewer, *(long[:at] + long[at + 1] + long[at] + long[at + 2 :] for at in range(len(long) - 1)))


def only(columns: Sequence[Column], test: Callable[[Column], object] | None = None) -> Column | None:
    """Return the column that passes the test, or None if none or several do."""
    return found[0] if len(found := list(filter(test, columns))) == 1 else None


def chosen_names(options: Options) -> list[str]:
    """Return the names of all the columns to which the user gave a role."""
    return [name for name in (*(getattr(options, role) for role in ROLES), *(options.columns or ())) if name]


def listed(columns: Sequence[Column]) -> str:
    return ", ".join(repr(column.name) for column in columns[:12]) + ", …" * (len(columns) > 12)


def distinct(names: list[str]) -> list[str]:
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(f"Two groups are named {twice!r}; rename one, or use long form to merge them.")
    return names


def rows_by_code(codes: np.ndarray) -> list[np.ndarray]:
    """Return, for each of the codes 0, 1, …, the rows that have it."""
    return np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])


# What the value labels of an SPSS or Stata file say about a column's numbers.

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
