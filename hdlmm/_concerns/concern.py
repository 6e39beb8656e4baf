"""The records of what a check found, before and after it is put into words."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from .._core.diagnostics.influence import Fragile
from .._core.fit import Fit
from .._data.study import Study
from .._utils.messages import quoted


@dataclass(frozen=True)
class Concern:
    """What a check found, without words."""

    code: str  # its key in the catalogue
    columns: Sequence[int] = ()  # by position in the user's matrix
    rows: Sequence[Fragile] = ()  # each row, or group of rows, on which a finding rests
    value: Any = None  # a number, or whatever else its entry in the catalogue reads


@dataclass(frozen=True)
class Case:
    """A concern with its study and its fit, which is all that its words may draw on."""

    concern: Concern
    study: Study
    fit: Fit

    @property
    def value(self) -> Any:
        """The concern's value."""
        return self.concern.value

    @property
    def names(self) -> list[str]:
        """The names of the concern's columns."""
        return self.study.labels.names(self.concern.columns)

    @property
    def columns(self) -> str:
        """The first few of those names, in quotes."""
        return quoted(self.names)


class Notice(NamedTuple):
    """A warning in words. Those of one kind differ at most in their names and numbers."""

    kind: str
    category: type[Warning]
    message: str
