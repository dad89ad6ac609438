"""The table of scores as a CSV file.

Rows are added as they come, so a run can be killed at any moment. Before anything else in the file
changes, it is copied.
"""

import csv
import hashlib
import io
import os
import re
import shutil
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from itertools import count
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxbss.io.archive import atomic_write
from jaxbss.io.formats import FileError
from jaxbss.io.names import printable

if TYPE_CHECKING:
    import pandas as pd

FORMAT_VERSION = "1"
KEYS = ("example", "method", "seed", "source")
MEASURES = ("sdr", "sir", "sar", "si_sdr")
SCORES = (*MEASURES, *(f"{name}_improvement" for name in MEASURES))
REMARKS = ("error", "warnings")
COLUMNS = ("format", *KEYS, *SCORES, *REMARKS, "fingerprint")
# The hashes of a run's names, of its method and audio, and of the row's numbers. It ends the row,
# so a row that was cut short shows. The letter keeps spreadsheets off it.
FINGERPRINT = re.compile(r"x[0-9a-f]{16}-[0-9a-f]{16}-[0-9a-f]{6}")
NAMES, RUN = slice(17), slice(34)  # of a fingerprint
FORMULA_STARTS = ("=", "+", "-", "@", "'")  # an apostrophe before these keeps a cell text
UNDECODED = re.compile(r"[\udc80-\udcff]")
MAX_LINES_ABOVE_HEADER = 20
RESAVE = 'Save it as "CSV UTF-8", or choose another file.'

Row = dict[str, str]


def read_scores(path: str | PathLike[str]) -> "pd.DataFrame":
    """The table in a file that `evaluate` wrote or is still writing, also after a spreadsheet.

    Raises:
        ValueError: naming a line that cannot be read, or whose scores have been changed.

    Example:
        >>> demo = jaxbss.demo_recording()
        >>> data = [jaxbss.Example("demo", demo.mixture, demo.images[:, 0], 16_000)]
        >>> table = jaxbss.evaluate(data, {"untouched": lambda x, rate: x}, output="scores.csv")
        >>> jaxbss.read_scores("scores.csv").equals(table)
        True
    """
    extras, rows = _parse(Path(path))
    if changed := [line for line, row in rows.items() if not _is_intact(row)]:
        raise FileError(
            path,
            f"line {changed[0]}: its numbers have changed since they were written, as they do when "
            "a spreadsheet rounds them. Run evaluate again, which makes such rows anew.",
        )
    return as_frame(_latest(rows.values()), extras)


def as_frame(rows: Iterable[Row], extras: Sequence[str]) -> "pd.DataFrame":
    import pandas as pd

    columns = [*KEYS, *SCORES, *extras, *REMARKS]
    table = pd.DataFrame([[row.get(name, "") for name in columns] for row in rows], columns=columns)
    for name in (*SCORES, *extras):
        with suppress(ValueError):  # someone may have added a column of notes
            table[name] = [_number(cell) for cell in table[name]]
    return table.astype({"seed": int, "source": int})


def new_row(run: str, cells: dict[str, Any]) -> Row:
    """In six digits, which a spreadsheet keeps. NaN is an empty cell."""
    row = {
        name: f"{cell:.6g}".replace("nan", "") if isinstance(cell, float) else printable(str(cell))
        for name, cell in cells.items()
    }
    row = dict.fromkeys(COLUMNS, "") | row
    return row | {"format": FORMAT_VERSION, "fingerprint": f"{run}-{_checksum(row)}"}


class Store:
    """The rows of a file, or of none. A row takes the place of any earlier one of its names."""

    def __init__(self, path: Path | None, metrics: Collection[str]) -> None:
        self.path, self.extras = path and path.resolve(), list(metrics)
        self._needed = ("sdr", *metrics)
        self._rows: dict[tuple[str, str], Row] = {}
        self._stamp: Any = None
        self._is_outdated = False  # the file holds rows whose places others have taken
        self._tidy()

    def finished(self, run: str, n_sources: int) -> list[Row] | None:
        """A run's rows, if all are there, unchanged and with their scores."""
        rows = [self._rows.get((run[NAMES], str(source))) for source in range(n_sources)]
        good = [row for row in rows if row and row["fingerprint"][RUN] == run and _is_intact(row)]
        is_scored = all(row.get(name) for row in good for name in self._needed)
        return good if len(good) == n_sources and is_scored else None

    def add(self, rows: Sequence[Row]) -> None:
        if self.path is None:
            return
        if self._stamp != _stamp(self.path):
            self._tidy()  # someone has saved the file meanwhile
        known = [self._rows.get(_place(row), {}) for row in rows]
        if all(row.items() <= old.items() for row, old in zip(rows, known, strict=True)):
            return  # the same failure again
        self._is_outdated |= any(known)
        self._rows |= {_place(row): row for row in rows}
        _write(self.path, "ab", self._encode(rows))
        self._stamp = _stamp(self.path)

    def close(self) -> None:
        if self._is_outdated:
            self._tidy()

    def _tidy(self) -> None:
        """Read the file, and leave it as we would write it, with one row in each place."""
        if (path := self.path) is None:
            return
        content = _bytes_of(path) if path.exists() else b""
        extras, found = _parse(path) if content else ([], {})
        self.extras = list(dict.fromkeys([*extras, *self.extras]))
        self._rows = {_place(row): row for row in _latest(found.values())}
        tidy = self._encode([{name: name for name in (*COLUMNS, *self.extras)}])
        tidy += self._encode(self._rows.values())
        if content != tidy:
            path.parent.mkdir(parents=True, exist_ok=True)
            if content and not (content.startswith(tidy) and b"\n" not in content[len(tidy) :]):
                copies = (path.with_stem(f"{path.stem}.before-{number}") for number in count(1))
                shutil.copyfile(path, next(copy for copy in copies if not copy.exists()))
            with atomic_write(path) as temporary:
                _write(temporary, "xb", tidy)
        self._stamp, self._is_outdated = _stamp(path), False

    def _encode(self, rows: Iterable[Row]) -> bytes:
        columns = ["format", *KEYS, *SCORES, *self.extras, *REMARKS, "fingerprint"]
        writer = csv.writer(text := io.StringIO(), lineterminator="\n")
        writer.writerows([_as_cell(row.get(name, "")) for name in columns] for row in rows)
        return text.getvalue().encode()


def _write(path: Path, mode: str, content: bytes) -> None:
    with path.open(mode) as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def _bytes_of(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise FileError.unreadable(path, error) from None


def _stamp(path: Path) -> tuple[int, int] | None:
    return (path.stat().st_size, path.stat().st_mtime_ns) if path.exists() else None


def _place(row: Row) -> tuple[str, str]:
    """By the fingerprint, since a spreadsheet turns names such as 007 and 1-2 into others."""
    return row["fingerprint"][NAMES], row["source"]


def _latest(rows: Collection[Row]) -> list[Row]:
    """The rows of the last run under each set of names."""
    places = {_place(row): row for row in rows}
    runs = {row["fingerprint"][NAMES]: row["fingerprint"][RUN] for row in rows}
    return [row for (names, _), row in places.items() if row["fingerprint"][RUN] == runs[names]]


def _as_cell(text: str) -> str:
    is_formula = text.lstrip().startswith(FORMULA_STARTS)
    return "'" + text if is_formula and not re.fullmatch(r"-[\d.]+(e[-+]\d+)?", text) else text


def _as_text(cell: str) -> str:
    is_escaped = cell.startswith("'") and cell[1:].lstrip().startswith(FORMULA_STARTS)
    return cell[1:] if is_escaped else cell


def _number(cell: str) -> float:
    return float(cell.replace("−", "-").replace(",", ".") or "nan")


def _checksum(row: Row) -> str:
    numbers = " ".join(repr(_number(row[name]) + 0.0) for name in ("seed", "source", *SCORES))
    return hashlib.sha256(numbers.encode()).hexdigest()[:6]


def _is_intact(row: Row) -> bool:
    with suppress(ValueError):
        return row["fingerprint"].endswith(_checksum(row))
    return False


def _parse(path: Path) -> tuple[list[str], dict[int, Row]]:
    """The names of any further columns, and the whole rows by line number."""
    # A killed run may have left half a character, so bad bytes are only refused in whole rows.
    text = _bytes_of(path).decode("utf-8-sig", "surrogateescape")
    lines = list(io.StringIO(text, newline=None))
    try:
        above, separator, header = _header(path, lines)
        reader = csv.reader(lines[above + 1 :], delimiter=separator, skipinitialspace=True)
        found = [(above + 1 + reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except csv.Error as error:
        raise FileError(path, f"is damaged ({error}). {RESAVE}") from None
    rows = {}
    for line, cells in found:
        row = dict.fromkeys(header, "") | dict(zip(header, map(_as_text, cells), strict=False))
        is_open = line == len(lines) and not lines[-1].endswith("\n")
        is_ours = row["format"] == FORMAT_VERSION and len(cells) <= len(header)
        is_cut_short = is_open and is_ours and not FINGERPRINT.match(row["fingerprint"].lower())
        if any(cells) and not is_cut_short and cells != header:
            if any(cells[len(header) :]) or UNDECODED.search("".join([*header, *cells])):
                raise FileError(path, f"line {line} has cells that cannot be read. {RESAVE}")
            rows[line] = _checked(row, path, line)
    return [name for name in header if name and name not in COLUMNS], rows


def _header(path: Path, lines: list[str]) -> tuple[int, str, list[str]]:
    for above, line in enumerate(lines[: MAX_LINES_ABOVE_HEADER + 1]):
        for separator in ",;\t|":
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
            ours = ("_".join(cell.lower().split()) for cell in cells)
            names = [a if a in COLUMNS else b.strip() for a, b in zip(ours, cells, strict=True)]
            if set(COLUMNS) <= set(names):
                if twice := [name for name in names if name and names.count(name) > 1]:
                    raise FileError(path, f"has two columns named {twice[0]}. Rename one.")
                return above, separator, names
    cause = f"is no table of evaluate's: no line at its top names {', '.join(COLUMNS)}"
    raise FileError(path, f"{cause}. {RESAVE}")


def _checked(row: Row, path: Path, line: int) -> Row:
    def refuse(column: str, wanted: str) -> FileError:
        problem = f"line {line}: {column} is {row[column]!r}, not {wanted}"
        return FileError(path, f"{problem}. Mend or delete the line.")

    for name in ("format", "seed", "source"):
        if not (whole := re.fullmatch(r"(-?\d{1,20})([.,]0+)?", row[name])):
            raise refuse(name, "a whole number")
        row[name] = str(int(whole[1]))
        if row["format"] != FORMAT_VERSION:
            raise FileError(path, f"line {line} is in format {row[name]}. Upgrade jaxbss.")
    if not FINGERPRINT.fullmatch(fingerprint := row["fingerprint"].lower()):
        raise refuse("fingerprint", "one that evaluate wrote")
    for name in row.keys() - {"fingerprint", *KEYS, *REMARKS}:
        with suppress(ValueError):
            row[name] = row[name].replace(",", ".") if _number(row[name]) else row[name]
    return row | {"fingerprint": fingerprint}
