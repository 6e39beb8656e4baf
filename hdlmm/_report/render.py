"""A statsmodels summary in which names stay text."""

import html
import textwrap
from collections.abc import Mapping
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib import summary2

from .._utils.messages import untypeset

_NARROWEST = 78
# In text, a longer label or other cell goes on in the lines below.
_WIDEST_LABEL = 60
_WIDEST_CELL = 32
_LATEX = str.maketrans(
    {
        **{character: "\\" + character for character in "&%$#_{}"},
        **{character: "{" + character + "}" for character in "[]*"},  # else read as options of \\
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "\n": " ",
    }
)


class Summary(summary2.Summary):
    """``tables`` holds plain text, which is escaped only as it is rendered."""

    def rename_rows(self, number: int, names: Mapping[str, str]) -> None:
        """Show other labels for some rows of a table."""
        self.tables[number] = self.tables[number].rename(index=names)
        marks = self.settings[number].get("marks", {})
        self.settings[number]["marks"] = {names.get(old, old): mark for old, mark in marks.items()}

    def _in_order(self) -> list[tuple[pd.DataFrame, dict[str, Any]]]:
        """A table that was added later is shown right after the first if it ``leads``."""
        first, *rest = zip(self.tables, self.settings, strict=True)
        return [first, *sorted(rest, key=lambda pair: not pair[1].get("leads"))]

    def __repr__(self) -> str:
        return self.as_text()

    def as_text(self) -> str:
        """Render as text, in statsmodels' layout but without its slow table classes."""
        pairs = self._in_order()
        tables = [[line for row in _cells(*pair) for line in _folded(row)] for pair in pairs]
        widths = [[max(map(len, column)) for column in zip(*t, strict=True)] for t in tables]
        width = max(_NARROWEST, *(sum(w) + len(w) - 1 for w in widths))
        lines = [(self.title or "").center(width), "=" * width]
        for rows, sizes, (_, settings) in zip(tables, widths, pairs, strict=True):
            gap = " " * ((width - sum(sizes)) // max(len(sizes) - 1, 1))
            justify = str.ljust if settings["align"] == "l" else str.rjust
            for i, (first, *rest) in enumerate(rows):
                cells = gap.join(map(justify, rest, sizes[1:]))
                lines.append(first.ljust(width - len(cells)) + cells)
                if i == 0 and settings["header"]:
                    lines.append("-" * width)
            lines.append("-" * width)
        lines[-1] = "=" * width
        lines += [line for note in self.extra_txt for line in textwrap.wrap(note, width)]
        return "\n".join(line.rstrip() for line in lines)

    def as_html(self) -> str:
        """Render as HTML."""
        parts = [f"<p><strong>{html.escape(self.title or '')}</strong></p>"]
        for table, settings in self._in_order():
            rows = []
            for i, row in enumerate(_cells(table, settings)):
                tag = "th" if i == 0 and settings["header"] else "td"
                rows.append("".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row))
            body = "\n".join(f"<tr>{row}</tr>" for row in rows)
            parts.append(f'<table class="simpletable">\n{body}\n</table>')
        parts.append(f"<p>{'<br/>'.join(map(html.escape, self.extra_txt))}</p>")
        return untypeset("\n".join(parts))

    def as_latex(self, label: str = "") -> str:
        """Render as a LaTeX table that needs no package."""
        lines = [r"\begin{table}", rf"\caption{{{_latex(self.title or '')}}}"]
        lines += [rf"\label{{{label}}}"] if label else []
        lines.append(r"\footnotesize")
        for table, settings in self._in_order():
            cells = _cells(table, settings)
            rows = [" & ".join(map(_latex, row)) + r" \\" for row in cells]
            if settings["header"]:
                rows.insert(1, r"\hline")
            layout = "l" + settings["align"] * (len(cells[0]) - 1)
            lines += [r"\begin{center}", rf"\begin{{tabular}}{{{layout}}}", r"\hline", *rows]
            lines += [r"\hline", r"\end{tabular}", r"\end{center}"]
        return "\n".join([*lines, *map(_latex, self.extra_txt), r"\end{table}"])


def _folded(row: list[str]) -> list[tuple[str, ...]]:
    """Return the lines of a row, so that one long name does not widen the whole summary."""
    widths = [_WIDEST_LABEL, *[_WIDEST_CELL] * (len(row) - 1)]
    parts = [
        textwrap.wrap(cell, width) if len(cell) > width else [cell]
        for cell, width in zip(row, widths, strict=True)
    ]
    return list(zip_longest(*parts, fillvalue=""))


def _latex(text: str) -> str:
    return text.translate(_LATEX)


def _cells(table: pd.DataFrame, settings: dict[str, Any]) -> list[list[str]]:
    def write(value: object) -> str:
        return (
            settings["float_format"] % value
            if isinstance(value, float | np.floating)
            else str(value)
        )

    marks = settings.get("marks", {})  # Shown after a row's label, which stays the column's name.
    rows = [
        [f"{label}{marks.get(label, '')}"] * settings["index"] + list(map(write, row))
        for label, *row in table.itertuples(name=None)
    ]
    if settings["header"]:
        rows.insert(0, [""] * settings["index"] + list(map(str, table.columns)))
    return rows
