"""From the bytes of a text file to rows of cells."""

import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator

from jaxbf._errors import InputError
from jaxbf._tables.cells import Cell, is_number
from jaxbf._tables.options import Options

Row = tuple[int, list[Cell]]

# The detector is given only these. Among all that it knows, it takes some files of plain digits for Chinese.
_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_32", "cp1252", "cp1251"]
_NAMES = {"\t": "tab", ";": "semicolon", "|": "bar", ",": "comma", " ": "space"}
_MARKS: dict[str | None, str] = {"\\t": "\t"} | {name: mark for mark, name in _NAMES.items()}
_SAMPLED_LINES = 400
_INVISIBLE = re.compile("[\ufeff\u200b\u2060\x1a]")


def text_rows(content: bytes, options: Options, notes: list[str]) -> tuple[Iterator[Row], str | None]:
    """Return the rows and the delimiter, which is None for a single column."""
    text, encoding = _decode(content, options.encoding)
    lines = io.StringIO(_INVISIBLE.sub("", text), newline=None).readlines()
    lines[: options.skip] = ["\n"] * min(options.skip, len(lines))
    delimiter = _MARKS.get(options.delimiter, options.delimiter)
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\n', lines[0], re.I)):
        lines[0], delimiter = "\n", delimiter or declared[1]
    if delimiter is None:
        delimiter = _find_delimiter(list(itertools.islice(filter(str.strip, lines), _SAMPLED_LINES)), options)
    elif len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(f"delimiter= is {delimiter!r}; give one character, or tab or space.")
    notes.append(
        f"Text in {encoding}, {f'{_NAMES.get(delimiter, delimiter)}-separated' if delimiter else 'one column'}."
    )
    return _parse(lines, delimiter), delimiter


def _decode(content: bytes, encoding: str | None) -> tuple[str, str]:
    from charset_normalizer import from_bytes

    try:
        # The matches come best first. Valid UTF-8 is no accident, however odd its characters look.
        matches = () if encoding else from_bytes(content, cp_isolation=_ENCODINGS, threshold=1)
        found = min(matches, key=lambda match: match.encoding != "utf_8", default=None)
        text = str(found) if found else content.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"There is no encoding {encoding!r}; try utf-8, utf-16 or cp1252.") from None
    except UnicodeError:
        raise InputError(f"The file is not valid {encoding or 'text'}; name its encoding with encoding=.") from None
    if re.search("[\x00-\x08]", text):
        raise InputError(
            "The file is neither text nor of a format that jaxbf knows. Save it as CSV or .xlsx, uncompressed, or "
            "name its encoding with encoding=."
        )
    return text, (found.encoding if found else encoding or "utf-8").replace("_", "-")


def _parse(lines: Iterable[str], delimiter: str | None, strict: bool = True) -> Iterator[Row]:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader, number, width = csv.reader(lines, delimiter=delimiter or "\x1f", skipinitialspace=True), 1, 0
    try:
        for cells in reader:
            # A quote that was left open changes the number of cells, or leaves the next one's in a cell.
            is_odd = reader.line_num > number and (width < 3 or len(cells) != width or "".join(cells).count('"') % 2)
            if strict and is_odd and _swallows_rows(cells, delimiter):
                raise InputError(f"Row {number} opens a quote that swallows the next rows; close it.")
            yield number, [cell.strip() for cell in cells]
            number, width = reader.line_num + 1, len(cells)
    except csv.Error as error:
        raise InputError(f"Row {number} cannot be read ({error}); check its quotes.") from None


def _swallows_rows(cells: list[str], delimiter: str | None) -> bool:
    """Return whether a cell's further lines look like rows of data, and not like the rest of a remark."""
    places = {at for at, cell in enumerate(cells) if is_number(cell.strip())}
    for line in (line for cell in cells for line in cell.split("\n")[1:]):
        parts = line.split(delimiter or "\x1f")
        numeric = {at for at, part in enumerate(parts) if is_number(part.strip(' "'))}
        is_like_a_row = (len(parts) > 1 or len(cells) == 1) and (len(parts) >= len(cells) or numeric & places)
        if numeric and is_like_a_row:
            return True
    return False


def _find_delimiter(lines: list[str], options: Options) -> str | None:
    def splits_numbers(delimiter: str) -> int:
        """Return the number of rows in which this delimiter sets a number apart."""
        rows = (cells for _, cells in _parse(lines, delimiter, strict=False))
        return sum(len(row) > 1 and any(map(is_number, row)) and not _only_padding(row, delimiter) for row in rows)

    scores = {delimiter: splits_numbers(delimiter) for delimiter in "\t;|,"}
    found = next((d for d, score in scores.items() if score and score >= min(2, max(scores.values()))), None)
    if found not in (None, ","):
        return found
    words = [cells for _, cells in _parse(lines, " ", strict=False)]
    body = list(itertools.dropwhile(lambda row: not any(map(is_number, row)), words))
    above = words[len(words) - len(body) - 1] if 0 < len(body) < len(words) else None
    if found == ",":
        commas = [word for row in [above or [], *body] for word in row if "," in str(word)]
        if not body or not all(map(is_number, commas)) or options.decimal == "." or len(body) < len(words) / 2:
            return ","
        if above is None and options.decimal is None:
            raise InputError(
                f"Row 1: in {lines[0].strip()[:40]!r} the comma could part two columns or be a decimal mark. "
                'Pass delimiter="," or decimal=",".'
            )
    even = bool(body) and len(body[0]) > 1 and all(len(row) == len(body[0]) for row in body)
    # Without a header, "12 mm" is a value with a unit and no pair of columns.
    if even and (len(above) == len(body[0]) if above else is_number(body[0][-1])):
        return " "
    # R's write.table gives the column of row names no name.
    if even and above and len(above) == len(body[0]) - 1 and any(map(is_number, body[0][1:])):
        is_numbered = [row[0] for row in body] == [str(at + 1) for at in range(len(body))]
        if is_numbered or lines[-1].startswith('"'):
            return " "
    if found or (body and len(body[0]) == 1):
        return None
    # No number stands apart, as in a table of labels. Its delimiter is in nearly every line below any title.
    for delimiter in "\t;|,":
        holds = list(itertools.dropwhile(lambda does: not does, (delimiter in line for line in lines)))
        if sum(holds) > max(0.8 * len(holds), 0.5 * len(lines)):
            return delimiter
    return None


def _only_padding(row: list[Cell], delimiter: str) -> bool:
    """Return whether the delimiter is a stray tab, which stands beside a comma or at the end of a line."""
    filled = [str(cell) for cell in row if cell]
    return delimiter == "\t" and (len(filled) < 2 or any(cell.endswith((",", ";")) for cell in filled[:-1]))
