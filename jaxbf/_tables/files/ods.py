"""From an .ods file to a sheet. It is read as XML, so that repeats are counted before they are expanded."""

import io
import re
import zipfile
from xml.etree import ElementTree

from jaxbf._tables.cells import Aggregate, Cell, Uncalculated, as_duration
from jaxbf._tables.files.sheets import Sheet, choose_sheet, sums_up
from jaxbf._tables.options import MAX_COLUMNS, Options, check_size

_TABLE, _OFFICE, _TEXT = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{name}:1.0}}" for name in ("table", "office", "text")
)
_SPACES = {f"{_TEXT}s": " ", f"{_TEXT}tab": "\t", f"{_TEXT}line-break": "\n"}
_LONGEST_RUN = 20
_DURATION = re.compile(r"(-?)P(?:(\d+)D)?T?(?:(\d+)H)?(?:(\d+)M)?(?:([\d.]+)S)?")


def ods_sheet(content: bytes, options: Options, notes: list[str]) -> Sheet:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        root = ElementTree.fromstring(archive.read("content.xml"))
    tables = {table.get(f"{_TABLE}name", ""): table for table in root.iter(f"{_TABLE}table")}
    filled = [
        name for name, table in tables.items() if any(_ods_cell(c, 0, 0) != "" for c in table.iter(f"{_TABLE}table-cell"))
    ]
    table, sheet = tables[choose_sheet(filled, list(tables), options, notes)], Sheet()
    place, number = 0, 1
    for column in table.iter(f"{_TABLE}table-column"):
        end = place + _count(column, "columns-repeated")
        sheet.hidden_columns.update(range(place, min(end, MAX_COLUMNS)) if _is_hidden(column) else ())
        place = end
    for row in table.iter(f"{_TABLE}table-row"):
        cells, repeats = _cells(row, number, sheet), _count(row, "rows-repeated")
        if cells:
            check_size(len(sheet.rows) + repeats, len(cells))
            for at in range(number, number + repeats):
                sheet.add(at, list(cells))
            sheet.hidden_rows.update(range(number, number + repeats) if _is_hidden(row) else ())
        number += repeats
    return sheet


def _count(element: ElementTree.Element, what: str) -> int:
    return int(element.get(f"{_TABLE}number-{what}", 1))


def _is_hidden(element: ElementTree.Element) -> bool:
    return element.get(f"{_TABLE}visibility", "visible") != "visible"


def _cells(row: ElementTree.Element, number: int, sheet: Sheet) -> list[Cell]:
    cells: list[Cell] = []
    place = 0
    for element in row:
        repeats = _count(element, "columns-repeated")
        if element.tag == f"{_TABLE}table-cell" and (cell := _ods_cell(element, number, place)) != "":
            check_size(1, place + repeats)
            cells += [""] * (place - len(cells)) + [cell] * repeats
            if (span := _count(element, "rows-spanned")) > 1:
                sheet.merges.append((place, number, number + span - 1))
        place += repeats
    return cells


def _ods_cell(element: ElementTree.Element, number: int, place: int) -> Cell:
    value, formula = element.get(f"{_OFFICE}value"), element.get(f"{_TABLE}formula")
    paragraphs = element.findall(f"{_TEXT}p")
    text = "\n".join(map(_text, paragraphs)).strip()
    if formula and sums_up(formula, number, place):
        return Aggregate(value or 0)
    if (stored := _stored_text(element, text)) is not None:
        return stored
    if formula and not paragraphs and not float(value or 0):
        return Uncalculated(0)
    # A formula that failed stores 0 beside its message.
    return text if value is None or (formula and text.startswith(("#", "Err:"))) else float(value)


def _text(element: ElementTree.Element) -> str:
    """Return the text of a paragraph, in which line breaks, tabs and runs of spaces are elements."""
    if element.tag in _SPACES:
        return _SPACES[element.tag] * min(int(element.get(f"{_TEXT}c", 1)), _LONGEST_RUN)
    return (element.text or "") + "".join(_text(child) + (child.tail or "") for child in element)


def _stored_text(element: ElementTree.Element, shown: str) -> str | None:
    """Return the date, the time or the truth value that a cell stores, or None if it stores none.

    What the cell shows depends on its format: the first of May can look like the number 01.05.
    """
    if date := element.get(f"{_OFFICE}date-value"):
        return date.replace("T", " ") if "T" in date else f"{date} 00:00:00"
    if time := element.get(f"{_OFFICE}time-value"):
        if not (parts := _DURATION.fullmatch(time)):
            return time
        days, hours, minutes, seconds = (float(part or 0) for part in parts.groups()[1:])
        length = ((24 * days + hours) * 60 + minutes) * 60 + seconds
        return as_duration(-length if parts[1] else length)
    if truth := element.get(f"{_OFFICE}boolean-value"):
        return shown if shown.lower() == truth else str(truth in ("true", "1"))
    return None
