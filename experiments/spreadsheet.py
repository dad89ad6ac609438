"""Read a table however a spreadsheet or an editor saved it."""

import codecs
import csv
import io
from collections.abc import Collection
from pathlib import Path

from jaxbss.io.formats import FileError

SEPARATORS = ",;\t|"
MAX_LINES_ABOVE_HEADER = 20
RESAVE = 'Save it as "CSV UTF-8".'
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: Path) -> str:
    """Decode UTF-8, or what the file marks. A code page cannot be told, so it is refused."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise FileError.unreadable(path, error) from None
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise FileError(path, f"is a workbook, not text. {RESAVE}")
    marked = (name for mark, name in BYTE_ORDER_MARKS.items() if content.startswith(mark))
    encoding = next(marked, {0: "utf-16-be", 1: "utf-16-le"}.get(content.find(0), "utf-8-sig"))
    try:
        return content.decode(encoding).rstrip("\x1a\0")
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        raise FileError(path, f"line {line} is in an unknown encoding. {RESAVE}") from None


def read_table(path: Path, columns: Collection[str]) -> dict[int, dict[str, str]]:
    """The trimmed cells of `columns` in each row that is not empty, by line number."""
    lines = list(io.StringIO(read_text(path), newline=None))
    for above, line in enumerate(lines[: MAX_LINES_ABOVE_HEADER + 1]):
        for separator in SEPARATORS:
            header = [_column_name(cell) for cell in line.split(separator)]
            if set(columns) <= set(header):
                return _rows(path, lines, above, separator, columns)
    raise FileError(path, f"no line at its top names the columns {', '.join(columns)}. Add one.")


def _rows(
    path: Path, lines: list[str], above: int, separator: str, columns: Collection[str]
) -> dict[int, dict[str, str]]:
    reader = csv.reader(lines[above:], delimiter=separator, skipinitialspace=True)
    rows = {}
    try:
        header = [_column_name(cell) for cell in next(reader)]
        if unclear := [name for name in columns if header.count(name) != 1]:
            raise FileError(path, f"needs exactly one column named {unclear[0]}. Rename the rest.")
        for cells in reader:
            line, cells = above + reader.line_num, [cell.strip() for cell in cells]
            if any(cells[len(header) :]):
                raise FileError(path, f"line {line} has more cells than the header. {RESAVE}")
            if any(cells) and [_column_name(cell) for cell in cells] != header:
                named = dict(zip(header, cells, strict=False))
                rows[line] = {name: named.get(name, "") for name in columns}
    except csv.Error as error:
        problem = f"line {above + reader.line_num} is damaged ({error}). {RESAVE}"
        raise FileError(path, problem) from None
    return rows


def _column_name(cell: str) -> str:
    return "_".join(cell.strip().strip('"').casefold().split())
