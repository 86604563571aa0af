"""What stands around a table's data: further header rows, row names, and notes at the side."""

import itertools
import re

from jaxbf._tables.cells import Cell, as_label, is_missing, is_nearly_number, is_number
from jaxbf._tables.files.text import Row

_UNIT = (
    r"[kcmµμunpd]?(m|g|s|l|mol|pa)[23²³]?|[kmµμ][vawjn]|[km]?hz|sec(ond)?s?|min(ute)?s?|h|hrs?|hours?|days?|weeks?|"
    r"months?|years?|%|°[cf]?|ppm|psi|bar|rpm|mmhg|lbs?|units?|cycles|points|usd|eur"
)
_UNITS = re.compile(rf"\(.*\)|\[.*\]|\{{.*\}}|-|(in )?({_UNIT})( ?/ ?({_UNIT}))?", re.I)


def is_subheader(cells: list[Cell], above: list[Cell]) -> bool:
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


def has_row_names(header: list[Cell], body: list[Row], delimiter: str | None) -> bool:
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


def without_side_notes(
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
