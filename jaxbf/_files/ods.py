"""From an .ods file to a sheet. It is read as XML, so that repeats are counted before they are expanded."""

import io
import zipfile
from xml.etree import ElementTree

from jaxbf._files.options import MAX_COLUMNS, ReadOptions, check_size
from jaxbf._files.sheets import Sheet, choose_sheet, sums_up
from jaxbf._inputs.cells import Aggregate, Cell, Uncalculated

_TABLE, _OFFICE, _TEXT = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{name}:1.0}}" for name in ("table", "office", "text")
)


def ods_sheet(content: bytes, options: ReadOptions, notes: list[str]) -> Sheet:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        root = ElementTree.fromstring(archive.read("content.xml"))
    tables = {table.get(f"{_TABLE}name", ""): table for table in root.iter(f"{_TABLE}table")}
    filled = [
        name for name, table in tables.items() if any(_cell(c, 0, 0) != "" for c in table.iter(f"{_TABLE}table-cell"))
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
        if element.tag == f"{_TABLE}table-cell" and (cell := _cell(element, number, place)) != "":
            check_size(1, place + repeats)
            cells += [""] * (place - len(cells)) + [cell] * repeats
            if (span := _count(element, "rows-spanned")) > 1:
                sheet.merges.append((place, number, number + span - 1))
        place += repeats
    return cells


def _cell(element: ElementTree.Element, number: int, place: int) -> Cell:
    value, formula = element.get(f"{_OFFICE}value"), element.get(f"{_TABLE}formula")
    paragraphs = element.findall(f"{_TEXT}p")
    text = "\n".join("".join(paragraph.itertext()) for paragraph in paragraphs).strip()
    if formula and sums_up(formula, number, place):
        return Aggregate(value or 0)
    if formula and not paragraphs and not float(value or 0):
        return Uncalculated(0)
    # A formula that failed stores 0 beside its message.
    return text if value is None or (formula and text.startswith(("#", "Err:"))) else float(value)
