"""Read a table of text as programs, spreadsheets and people write it."""

import csv
import gzip
import io
import os
import re
from dataclasses import dataclass
from pathlib import Path

FilePath = str | os.PathLike[str]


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


def read_text(path: Path) -> str:
    """Decode UTF-8, or what a byte-order mark names. The file may be compressed by gzip."""
    if not path.is_file():
        raise FileNotFoundError(f"{path} does not exist. Check its name and folder.")
    content = path.read_bytes()
    try:
        content = gzip.decompress(content) if content[:2] == b"\x1f\x8b" else content
    except (OSError, EOFError) as error:
        raise ValueError(f"{path} is a damaged gzip file ({error}). Copy it again.") from None
    encoding = "utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    text = io.StringIO(content.decode(encoding, "replace"), newline=None).getvalue()
    if bad := re.search("[\0\ufffd]", text):
        line = text.count("\n", 0, bad.start()) + 1
        raise ValueError(f"{path}, line {line}: it is not UTF-8 text. Save it as UTF-8 CSV.")
    return text.rstrip("\x1a")


def read_table(file: FilePath) -> TextTable:
    """Split at tabs, semicolons or commas if the first line has them, and otherwise at blanks."""
    path = Path(file).expanduser()
    lines = enumerate(read_text(path).split("\n"), 1)
    kept = {
        n: line for n, line in lines if line.strip(' \t,;"\xa0') and not re.match("##|sep=.$", line)
    }
    if not kept:
        raise ValueError(f"{path} is empty. Check how it was written.")
    first = re.sub(r'"[^"]*"', "", next(iter(kept.values())))
    marks = (mark for mark in "\t;," if mark in first.strip())
    delimiter = next(
        (
            mark
            for mark in marks
            if mark == "\t" or first.count(mark) + 1 >= len(first.replace(mark + " ", mark).split())
        ),
        " ",
    )
    rows = _split(list(kept.values()), delimiter)
    is_regular = all(len(row) == len(rows[0]) and all(row) for row in rows)
    if delimiter == "\t" and (not is_regular or all(" " in "".join(row) for row in rows)):
        by_blanks = _split(list(kept.values()), " ")  # Tabs may pad, or be mixed with spaces.
        rows = by_blanks if len(set(map(len, by_blanks))) == 1 else rows
    while not any(row[-1] for row in rows):  # Spreadsheets leave empty columns.
        rows = [row[:-1] for row in rows]
    while not any(row[0] for row in rows):
        rows = [row[1:] for row in rows]
    return TextTable(path, rows, list(kept), delimiter)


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
