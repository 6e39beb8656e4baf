"""A table that prints a note on how to read it."""

import html
import textwrap
from typing import Any

import pandas as pd

from .._utils.messages import untypeset

_NOTE = "hdlmm.note"


class _Noted:
    attrs: Any
    to_string: Any

    def __repr__(self) -> str:
        table = self.to_string(max_rows=60, float_format="{:.4g}".format)
        return "\n".join([table, *textwrap.wrap(self.attrs.get(_NOTE, ""), 79)])

    def _repr_html_(self) -> str:
        table = pd.DataFrame(self).to_html(max_rows=60, float_format="{:.4g}".format)
        return untypeset(f"{table}\n<p>{html.escape(self.attrs.get(_NOTE, ''))}</p>")


class NotedFrame(_Noted, pd.DataFrame):
    """A frame with a note. Whatever is derived from it is a plain frame."""


class NotedSeries(_Noted, pd.Series):
    """The same for a series."""


def noted(table: Any, *sentences: str) -> Any:
    """Attach the sentences that are not empty."""
    found = NotedSeries(table) if isinstance(table, pd.Series) else NotedFrame(table)
    found.attrs[_NOTE] = " ".join(filter(None, sentences))
    return found
