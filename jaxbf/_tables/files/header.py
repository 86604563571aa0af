"""From rows of cells to named columns: the title, the header and the rows of data."""

import itertools
import re

from jaxbf._errors import InputError
from jaxbf._tables.cells import Cell, Column, as_label, has_plus_sign, is_missing, is_nearly_number, is_number, words
from jaxbf._tables.files.rows import Row, Sheet, sheet_rows
from jaxbf._tables.options import Options
from jaxbf._tables.signs import is_label_name, is_subject_name, is_value_name
from jaxbf._tables.table import Table, chosen_names

_SAMPLED_ROWS = 2000


def find_table(sheet: Sheet, options: Options, notes: list[str]) -> Table:
    """Return the columns that hold anything, with their names if a header gives them."""
    if not (filled := sheet_rows(sheet, options, notes)):
        raise InputError("The file holds no data.")
    if empty := filled[-1][0] - filled[0][0] + 1 - len(filled):
        notes.append(f"Skipped {empty:,} empty row(s).")
    wanted = {name.casefold() for name in chosen_names(options)}
    start, has_header = _locate(filled, options.header)
    top, start = _header_rows(filled, start - 1, wanted) if has_header else (start, start)
    title, header, body = filled[:top], filled[top][1] if has_header else [], filled[start:]
    if title:
        notes.append(
            f"Skipped above the table: {'; '.join(f'row {number} ({_shown(cells)})' for number, cells in title[:5])}."
        )
    notes.append(f"The header is row {filled[top][0]}." if header else "There is no header.")
    if start > top + 1:
        notes.append(f"Skipped {start - top - 1} further header row(s), first {_shown(filled[top + 1][1])}.")
    if skipped := {
        number for number, cells in body if _is_comment(cells) or (cells == header and not any(map(is_number, cells)))
    }:
        notes.append(f"Skipped {len(skipped)} comment(s) or repeated header(s), first in row {min(skipped)}.")
        body = [row for row in body if row[0] not in skipped]
    if not body:
        raise InputError("The file has a header, but no rows of data.")
    if header and _has_row_names(header, body, sheet.delimiter):
        header = ["", *header]
        notes.append("The header is one name short, so the first column holds row names, as R writes them.")
    elif header:
        header, body = _without_side_notes(header, body, wanted, notes)
    for number, cells in body if header else ():
        if len(cells) > len(header):
            raise InputError(
                f"Row {number} ({_shown(cells)}) has more cells than the header has names. Name every column, "
                "and quote any number or label that holds the delimiter."
            )
    numbers = [number for number, _ in body]
    names = header or [""] * max(len(cells) for _, cells in body)
    columns = []
    for at, name in enumerate(names):
        own = [cells[at] if at < len(cells) else "" for _, cells in body]
        columns.append(Column(as_label(name) or f"column {at + 1}", own, numbers, hidden=at in sheet.hidden_columns))
    return Table(columns, options, notes, sheet.delimiter, has_header)


def _header_rows(rows: list[Row], at: int, wanted: set[str]) -> tuple[int, int]:
    """Return the row of names and the first row of data, given one row of the header."""
    end = at + 1
    while end < min(len(rows) - 1, at + 3) and _is_subheader(rows[end][1], rows[end - 1][1]):
        end += 1

    def has_wanted(cells: list[Cell]) -> bool:
        return bool(wanted) and wanted <= {as_label(cell).casefold() for cell in cells}

    top = at
    while top and rows[top - 1][0] + 3 > rows[top][0] and _count(rows[top - 1][1]) >= _count(rows[top][1]):
        if has_wanted(rows[top][1]) or not _is_subheader(rows[top][1], rows[top - 1][1]):
            break
        top -= 1
    if not has_wanted(rows[top][1]):
        top = next((above for above in range(max(top - 2, 0), top) if has_wanted(rows[above][1])), top)
    return top, end


def _shown(cells: list[Cell]) -> str:
    return repr(" | ".join(map(as_label, cells))[:60])


def _is_comment(cells: list[Cell]) -> bool:
    return isinstance(cells[0], str) and cells[0][:2] == "# " and not any(map(is_number, cells[1:]))


def _locate(rows: list[Row], has_header: bool | None) -> tuple[int, bool]:
    """Return the row at which the data start, and whether the row above it is a header."""
    table = [cells for _, cells in rows[:_SAMPLED_ROWS]]
    start = next((at for at, cells in enumerate(table) if any(map(is_number, cells))), None)
    if start is None and len(table) == 1:
        raise InputError(f"The file has one row ({_shown(table[0])}), and no numbers.")
    if start is None:
        # A title or a comment above the table has one cell, and may hold a date.
        first = next((at for at, cells in enumerate(table[:-1]) if _count(cells) > 1 and not _is_comment(cells)), 0)
        start = next((at for at in range(first, len(table)) if any(map(is_nearly_number, table[at]))), first + 1)
    width = max(_count(cells) for cells in table[start:])
    if has_header is False:
        return next((at for at in range(start) if _count(table[at]) > 1 or width == 1), start), False

    # A row with a faulty value has no number either, and must not pass for the header.
    while start and _is_faulty_data(table, start - 1, width):
        start -= 1
    candidates = [at for at in range(start) if _count(table[at]) > 1 or width == 1 or (len(table[at]) == width == 2)]
    if candidates:
        return max(reversed(candidates), key=lambda at: min(_count(table[at]), width)) + 1, True
    if has_header or _names_above_numbers(table[start], table[start + 1 :]) or _names_labels(table[start:]):
        return start + 1, True
    if _could_be_numeric_names(table[start], table[start + 1 :]):
        raise InputError(
            f"Row {rows[start][0]} ({_shown(table[start])}) could be numeric labels or data. "
            "Pass header=True or header=False."
        )
    return start, False


def _count(cells: list[Cell]) -> int:
    return sum(cell != "" for cell in cells)


def _below(rows: list[list[Cell]], place: int) -> list[Cell]:
    return [cells[place] for cells in rows if place < len(cells) and not is_missing(cells[place])]


def _is_faulty_data(table: list[list[Cell]], at: int, width: int) -> bool:
    cells, rest = table[at], [row for row in table[at + 1 :] if row != table[at]]
    if any(cell != "" and cell in _below(rest, place) for place, cell in enumerate(cells)):
        return True
    if (
        at
        and len(cells) == width == 1
        and (is_value_name(str(table[at - 1][0])) or re.search(r"\d[.,]\d+$", str(cells[0])))
    ):
        return True
    # Cells such as "65+" are censored lifetimes, unless they are names with no header above them.
    if any(map(has_plus_sign, cells)) and (
        (at > 0 and _count(table[at - 1]) >= width > 1)
        or (all(map(has_plus_sign, cells)) and any(has_plus_sign(cell) for row in rest for cell in row))
    ):
        return True
    if not all(is_missing(cell) or is_nearly_number(cell) for cell in cells):
        return False
    # Names such as "10 mg" and "20 mg" are a header, unless one stands above them.
    has_names_above = at > 0 and _count(table[at - 1]) >= width
    return has_names_above or width == 1 or (len(cells) > 1 and all(map(is_missing, cells)))


def _names_above_numbers(first: list[Cell], rest: list[list[Cell]]) -> bool:
    """Return whether a first row that holds numbers, such as "control, 5, 10", is a header all the same."""
    return any(
        not (is_number(cell) or is_missing(cell) or is_nearly_number(cell)) and below and all(map(is_number, below))
        for place, cell in enumerate(first)
        for below in [_below(rest, place)]
    )


def _names_labels(table: list[list[Cell]]) -> bool:
    """Return whether a first row such as "arm, 0, 1" starts with the name of a column of labels."""
    first = as_label(table[0][0])
    return (
        (is_label_name(first) or is_subject_name(first))
        and len(words(first)) == 1
        and first not in _below(table[1:], 0)
    )


def _could_be_numeric_names(first: list[Cell], rest: list[list[Cell]]) -> bool:
    # A crosstab of codes has them in order, after a name that is no label of a later row.
    codes = list(map(as_label, first[1:]))
    is_coded = len(codes) > 1 and any(codes == [str(low + at) for at in range(len(codes))] for low in (0, 1))
    if is_coded and rest and not is_number(first[0]) and first[0] not in _below(rest, 0):
        return True
    names = [as_label(cell) for cell in first if cell != ""]
    if not rest or not all(name.isascii() and name.isdigit() for name in names):
        return False
    values, others = (list(map(int, names)), [as_label(cell) for cells in rest for cell in cells if is_number(cell)])
    if len(values) == 1:
        return values == [0]
    if first[0] == "" or values == list(range(min(values[0], 1), min(values[0], 1) + len(values))):
        return True
    fractional = sum(not other.lstrip("-").isdigit() for other in others) > 0.6 * len(others)
    rising = all(a < b for a, b in itertools.pairwise(values))
    apart = all(
        sizes and not min(sizes) / 2 <= value <= 2 * max(sizes)
        for place, value in enumerate(values)
        for sizes in [[float(text) for text in map(as_label, _below(rest, place)) if text.isascii() and text.isdigit()]]
    )
    return fractional or (rising and apart)


# What stands around a table's data: further header rows, row names, and notes at the side.

_UNIT = (
    r"[kcmµμunpd]?(m|g|s|l|mol|pa)[23²³]?|[kmµμ][vawjn]|[km]?hz|sec(ond)?s?|min(ute)?s?|h|hrs?|hours?|days?|weeks?|"
    r"months?|years?|%|°[cf]?|ppm|psi|bar|rpm|mmhg|lbs?|units?|cycles|points|usd|eur"
)
_UNITS = re.compile(rf"\(.*\)|\[.*\]|\{{.*\}}|-|(in )?({_UNIT})( ?/ ?({_UNIT}))?", re.I)


def _is_subheader(cells: list[Cell], above: list[Cell]) -> bool:
    """Return whether a row holds units, or a survey's questions, for the names above it."""
    texts = [as_label(cell) for cell in cells if cell != ""]
    if any(map(is_number, texts)) or all(map(is_missing, texts)):
        return False
    if all(map(_UNITS.fullmatch, texts)):
        return True
    if len(cells) != len(above) or len(cells) < 2 or cells == above or any(map(is_nearly_number, texts)):
        return False
    folded = [[re.sub(r"[\W_]", "", as_label(cell)).casefold() for cell in row] for row in (cells, above)]
    restates = any(first and first == second for first, second in zip(*folded, strict=True))
    asks = any(len(text) > 12 and text.endswith("?") for text in texts)
    return len(set(texts)) == 1 < len(texts) or (len(texts) == len(cells) and (restates or asks))


def _has_row_names(header: list[Cell], body: list[Row], delimiter: str | None) -> bool:
    """Return whether every row starts with a name of its own, for which the header has no place."""
    if delimiter is None or len(body) < 3 or header[0] == "" or any(len(cells) != len(header) + 1 for _, cells in body):
        return False
    # An unquoted decimal comma adds a cell too.
    rest = (cells[1:] for _, cells in body[:100])
    if delimiter == "," and not any(is_number(cell) and "." in str(cell) for cells in rest for cell in cells):
        return False
    names = [as_label(cells[0]) for _, cells in body]
    if all(name.isascii() and name.isdigit() for name in names):
        return all(int(first) < int(second) for first, second in itertools.pairwise(names))
    return len(set(names)) == len(names) and not any(map(is_number, names))


def _without_side_notes(
    header: list[Cell], body: list[Row], wanted: set[str], notes: list[str]
) -> tuple[list[Cell], list[Row]]:
    """Return the header and the rows without the notes that stand beyond an empty column or past the last name."""
    first = next(at for at, name in enumerate(header) if name != "")
    for edge in [*(at for at in range(first, len(header)) if header[at] == ""), len(header)]:
        beyond = [cells for _, cells in body if len(cells) > edge]
        names = [as_label(name) for name in header[edge:] if name != ""]
        if not beyond or wanted & {name.casefold() for name in names}:
            continue
        if all(cells[edge] == "" for cells in beyond):
            has_text = any(not is_number(cell) and not is_missing(cell) for cells in beyond for cell in cells[edge:])
            is_sparse = len(beyond) <= 0.6 * len(body)
            is_notes = has_text and is_sparse if names else has_text or is_sparse
        else:
            # A stray delimiter also pushes text past the last name, but leaves that column with more than numbers.
            last = (cells[edge - 1] for _, cells in body if len(cells) >= edge)
            is_notes = not names and not any(is_number(cells[edge]) for cells in beyond)
            is_notes = (
                is_notes and all(is_number(cell) or is_missing(cell) for cell in last) and len(beyond) < len(body)
            )
        if is_notes:
            notes.append(f"Skipped notes beside the table, from column {edge + 1} on, in {len(beyond):,} row(s).")
            cut = ((number, cells[:edge]) for number, cells in body)
            return header[:edge], [row for row in cut if any(cell != "" for cell in row[1])]
    return header, body
