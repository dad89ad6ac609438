"""The CSV of scores. Rows are only ever added, so a run can be killed at any moment."""

import csv
import io
import os
import re
import shutil
from collections.abc import Iterable
from itertools import count
from pathlib import Path

from experiments.spreadsheet import read_table
from jaxbss.io.formats import FileError

FORMAT_VERSION = "1"
MIXTURE = ("experiment", "condition", "t60_ms", "material", "mixture")
IDENTITY = (*MIXTURE, "method", "setting", "fingerprint")
GAINS = ("sdri_1", "sdri_2", "siri_1", "siri_2")
FIGURES = (*GAINS, "loss", "sparseness", "orthogonality", "uniqueness")
COLUMNS = (
    *("format", *MIXTURE, "method", "setting", *FIGURES),
    *("origin", "sources", "options", "method_options", "versions", "fingerprint"),
)
# It ends the row, so a row that was cut short shows. The letter keeps spreadsheets off it.
FINGERPRINT = re.compile(r"x[0-9a-f]{12}")
NUMBER = re.compile(r"[-+]?\d*[.,]?\d+(e[-+]?\d+)?|nan|-?inf")

Row = dict[str, str]


def read_scores(path: Path) -> list[Row]:
    """The complete rows, spelled as they were written."""
    rows = read_table(path, COLUMNS)
    if rows and _is_cut_short(rows[max(rows)]):
        del rows[max(rows)]
    return [_checked(row, path, line) for line, row in rows.items()]


def resume(path: Path) -> list[Row]:
    """The rows so far, with the file made ready for more."""
    path.parent.mkdir(parents=True, exist_ok=True)
    content = path.read_bytes() if path.exists() else b""
    rows = read_scores(path) if content else []
    tidy = _encode([dict(zip(COLUMNS, COLUMNS, strict=True)), *rows])
    if content != tidy:
        if not content.startswith(tidy) and content:
            copies = (path.with_suffix(f".before-{number}.csv") for number in count(1))
            shutil.copyfile(path, next(copy for copy in copies if not copy.exists()))
        scratch = path.with_suffix(".partial")
        _write(scratch, "wb", tidy)
        scratch.replace(path)
    return rows


def append(path: Path, rows: Iterable[Row]) -> None:
    _write(path, "ab", _encode(rows))


def _write(path: Path, mode: str, content: bytes) -> None:
    with path.open(mode) as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def _encode(rows: Iterable[Row]) -> bytes:
    text = io.StringIO()
    csv.DictWriter(text, COLUMNS, lineterminator="\n").writerows(rows)
    return text.getvalue().encode("ascii", "backslashreplace")


def _is_cut_short(row: Row) -> bool:
    return row["format"] == FORMAT_VERSION and len(row["fingerprint"]) < len("x") + 12


def _checked(row: Row, path: Path, line: int) -> Row:
    def refuse(column: str, wanted: str) -> FileError:
        problem = (
            f"line {line}: {column} is {row[column]!r}, not {wanted}. Mend or delete the line."
        )
        return FileError(path, problem)

    row = {name: cell if name == "sources" else cell.lower() for name, cell in row.items()}
    for name in ("format", "t60_ms", "mixture"):
        if not (whole := re.fullmatch(r"(\d+)([.,]0+)?", row[name])):
            raise refuse(name, "a whole number")
        row[name] = str(int(whole[1]))
    if row["format"] != FORMAT_VERSION:
        problem = (
            f"line {line} is in format {row['format']}. Read it with the jaxbss that wrote it."
        )
        raise FileError(path, problem)
    for name in FIGURES:
        row[name] = row[name].replace("−", "-")
        if (row[name] or name in GAINS) and not NUMBER.fullmatch(row[name]):
            raise refuse(name, "a plain number")
        row[name] = row[name].replace(",", ".")
    for name in ("experiment", "condition", "material", "method", "options"):
        if not row[name]:
            raise refuse(name, "a name")
    if not FINGERPRINT.fullmatch(row["fingerprint"]):
        raise refuse("fingerprint", "x and 12 hexadecimal digits")
    return row
