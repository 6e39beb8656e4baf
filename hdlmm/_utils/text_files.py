"""Read a table of text as programs, spreadsheets and people write it."""

import csv
import gzip
import io
import os
import re
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

FilePath = str | os.PathLike[str]

_VALUE = r"(?:[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|NA|nan)"
_SEVERAL_VALUES = re.compile(rf"{_VALUE}(?: +{_VALUE})+")
_THOUSANDS = re.compile(r"[-+]?\d{1,3}(?: \d{3})+(?:\.\d+)?")
_SEVERAL_WORDS = re.compile(r"[^\W\d]{3,}(?: +[^\W\d]{3,})+")


@dataclass(frozen=True)
class TextTable:
    """The trimmed cells of the lines that are not blank."""

    path: Path
    rows: list[list[str]]
    lines: list[int]  # each row's number in the file
    delimiter: str  # a space stands for any blanks

    def error(self, row: int, cause: str) -> ValueError:
        """Return an error that names the file and a row's line."""
        return ValueError(f"{self.path}, line {self.lines[row]}: {cause}")

    def width(self) -> int:
        """Return the number of cells in a row, which must be the same in all."""
        widths = list(map(len, self.rows))
        usual = max(set(widths), key=lambda width: (widths.count(width), width == widths[0]))
        for row in (row for row, width in enumerate(widths) if width != usual):
            raise self.error(
                row,
                f"it has {widths[row]} fields where others have {usual}. Write NA for a missing "
                "value, keep spaces out of names, and delete titles and notes.",
            )
        return usual


def read_lines(path: Path) -> Iterator[tuple[int, str]]:
    """Yield the number and text of each line that is not blank, holding only one at a time.

    The text is UTF-8, or what a byte-order mark names. It may be compressed by gzip.
    """
    require_readable(path)
    with path.open("rb") as file:
        stream: Any = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
        try:
            is_wide = stream.peek(2)[:2] in (b"\xff\xfe", b"\xfe\xff")
            with io.TextIOWrapper(stream, "utf-16" if is_wide else "utf-8-sig", "replace") as text:
                for number, written in enumerate(text, 1):
                    if "\0" in written or "\ufffd" in written:
                        raise ValueError(
                            f"{path}, line {number}: it is not UTF-8 text. Save it as UTF-8 CSV."
                        )
                    line = written.rstrip("\n\x1a")
                    if line.strip(' \t,;"\xa0') and not re.match("##|sep=.$", line):
                        yield number, line
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise ValueError(f"{path} is a damaged gzip file ({error}). Copy it again.") from None


def require_readable(path: Path) -> None:
    """Refuse a file that is absent, or compressed in a way that cannot be read."""
    if not path.is_file():
        raise FileNotFoundError(f"{path} does not exist. Check its name and folder.")
    with path.open("rb") as file:
        if file.read(4) == b"\x28\xb5\x2f\xfd":
            raise ValueError(
                f"{path} is compressed by Zstandard. Unpack it, and read the result: plink2 "
                f"--zst-decompress {path} {str(path).removesuffix('.zst')}"
            )


def read_table(file: FilePath, least_width: int = 0) -> TextTable:
    """Split at tabs, semicolons or commas if the first line has them, and otherwise at blanks.

    ``least_width`` is the number of fields that the format needs, if that is known.
    """
    path = Path(file).expanduser()
    kept = dict(read_lines(path))
    if not kept:
        raise ValueError(f"{path} is empty. Check how it was written.")
    lines = list(kept.values())
    delimiter = _delimiter(lines)
    rows = _split(lines, delimiter)
    if delimiter == "\t" and _is_mixed(rows, least_width):
        by_blanks = _split(lines, " ")
        rows = by_blanks if len(set(map(len, by_blanks))) == 1 else rows
    elif delimiter == "\t":
        rows = _without_padding(rows)
    while not any(row[-1] for row in rows):  # Spreadsheets leave empty columns.
        rows = [row[:-1] for row in rows]
    while not any(row[0] for row in rows):
        rows = [row[1:] for row in rows]
    return TextTable(path, rows, list(kept), delimiter)


def _delimiter(lines: list[str]) -> str:
    """Only the first field decides, since later ones may be wordy or have decimal commas."""
    first, last = (re.sub(r'"[^"]*"', "", line).strip() for line in (lines[0], lines[-1]))
    if "\t" in first:
        return "\t"
    marks = sorted((mark for mark in ";," if mark in first), key=lambda mark: mark not in last)
    for mark in marks:
        ends_first_word = len(first.partition(mark)[0].split()) <= 1
        outnumbers_blanks = first.count(mark) + 1 >= len(first.replace(mark + " ", mark).split())
        if ends_first_word or outnumbers_blanks:
            return mark
    return " "


def _is_mixed(rows: list[list[str]], least_width: int) -> bool:
    """Tell whether spaces separate fields too, in rows that were split at tabs."""
    if len(set(map(len, rows))) > 1:
        return not _has_short_wordy_row(rows)
    if least_width:
        return sum(map(bool, rows[0])) < least_width
    if all(" " in row[0] for row in rows):  # A space stands between the FID and the IID.
        return True
    return any(map(_holds_several_numbers, zip(*rows[1:], strict=True)))


def _holds_several_numbers(column: tuple[str, ...]) -> bool:
    """Tell numbers that were pasted side by side from one number with spaced thousands."""
    return all(map(_SEVERAL_VALUES.fullmatch, column)) and not all(
        map(_THOUSANDS.fullmatch, column)
    )


def _has_short_wordy_row(rows: list[list[str]]) -> bool:
    """Tell whether a row may have lost its last cells, and hold a name such as New York."""
    width = len(rows[0])
    if all(len(row) != width for row in rows[1:]):
        return False
    short = (row for row in rows if len(row) < width)
    return any(_SEVERAL_WORDS.fullmatch(cell) for row in short for cell in row[2:])


def _without_padding(rows: list[list[str]]) -> list[list[str]]:
    """Drop the columns that doubled tabs leave empty in every row."""
    filled = [j for j in range(len(rows[0])) if any(row[j] for row in rows)]
    return rows if len(filled) == len(rows[0]) else [[row[j] for j in filled] for row in rows]


def _split(lines: list[str], delimiter: str) -> list[list[str]]:
    rows = []
    for line in lines:
        if '"' not in line:
            cells = line.split(delimiter if delimiter != " " else None)
        else:
            line = line.replace("\t", " ").strip() if delimiter == " " else line
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        rows.append([cell.strip() for cell in cells])
    return rows
