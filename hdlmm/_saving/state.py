"""Turn a model or a fit into plain data with a format version, and back.

The state holds only built-in types, and names none of the package's classes. ``schema.py`` lists
its records, and says what to do when one of their classes changes.

A migration turns the plain state of its version into that of the next, with the helpers in
``encoded.py``. It imports nothing else from the package, so no later change can alter what it does.
"""

import contextlib
import importlib
import re
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._core.inference.allowances import Deferred
from .._data.formula.encoder import UNSAVED
from . import version1, version2, version3, version4
from .encoded import make_array, make_record
from .schema import FORMAT_VERSION, RECORDS, Scope

#: The records that have been converted, by their ``id``, each with its result. Holding the record
#: keeps Python from giving its ``id`` to another.
Shared = dict[int, tuple[Any, Any]]

#: What turns the state of an older version into that of the next, where the schema cannot.
_MIGRATIONS = {1: version1.upgrade, 2: version2.upgrade, 3: version3.upgrade, 4: version4.upgrade}

_TAGS = {record.cls: tag for tag, record in RECORDS.items()}
_SCALARS = (str, bytes, bool, int, float, type(None))


def to_state(**parts: Any) -> dict[str, Any]:
    """Return the state of these named parts."""
    shared: Shared = {}
    encoded = {name: _encode(part, shared) for name, part in parts.items()}
    return {"format_version": FORMAT_VERSION, **encoded}


def from_state(state: dict[str, Any]) -> dict[str, Any]:
    """Rebuild the named parts."""
    if state["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"This was saved in format version {state['format_version']}, and this hdlmm reads "
            f"versions up to {FORMAT_VERSION}. Upgrade hdlmm."
        )
    for version in range(state["format_version"], FORMAT_VERSION):
        if version in _MIGRATIONS:
            state = _MIGRATIONS[version](state)
    shared: Shared = {}
    return {name: _decode(value, shared) for name, value in state.items()}


def _encode(value: Any, shared: Shared | None = None) -> Any:
    """Scalars and lists stand for themselves. Anything else becomes a tuple (tag, …)."""
    if type(value) in _SCALARS:
        return value
    if isinstance(value, list):
        return [item if type(item) in _SCALARS else _encode(item, shared) for item in value]
    if isinstance(value, Deferred) and value.maxima.pending is None:  # All have been computed.
        return _encode(np.asarray(value))
    if type(value) in _TAGS:
        return _encode_record(value, {} if shared is None else shared)
    if isinstance(value, tuple | range):
        return ("tuple", _encode(list(value)))
    if isinstance(value, Scope):
        return _encode_scope(value)
    if isinstance(value, dict):
        return ("dict", _encode(list(value)), _encode(list(value.values())))
    if isinstance(value, np.datetime64):
        return _encode(pd.Timestamp(value))
    if isinstance(value, np.generic):
        return float(value) if isinstance(value, np.floating) else value.item()
    if isinstance(value, np.ndarray) and value.dtype.kind in "fiubU":
        is_portable = value.dtype.kind != "f" or value.dtype.itemsize <= 8
        return make_array(value if is_portable else value.astype(float))
    if isinstance(value, sparse.csc_array):
        return ("transposed", _encode(value.T))
    if isinstance(value, sparse.csr_array):
        parts = [value.data, value.indices, value.indptr]
        return ("sparse", _encode(parts), list(map(int, value.shape)))
    return _encode_label(value)


def _encode_record(record: Any, shared: Shared) -> Any:
    """A record that is met again gives the same tuple, which a pickle then holds once."""
    if id(record) not in shared:
        tag = _TAGS[type(record)]
        values = RECORDS[tag].to_fields(record)
        fields = {name: _encode(value, shared) for name, value in values.items()}
        shared[id(record)] = record, make_record(tag, fields)
    return shared[id(record)][1]


def _encode_label(value: Any) -> Any:
    """pandas does not promise that its own pickles outlive it, so its labels are spelt out."""
    if isinstance(value, pd.DataFrame):
        columns = [[name, column.tolist(), _dtype(column)] for name, column in value.items()]
        return ("frame", _encode(value.index), _encode(columns))
    if isinstance(value, pd.Index):
        return ("index", _encode(value.tolist()), _encode(list(value.names)))
    if isinstance(value, pd.Timestamp):
        zone = getattr(value.tz, "key", getattr(value.tz, "zone", None))
        return ("timestamp", value.isoformat(), zone)
    if isinstance(value, pd.Timedelta):
        return ("timedelta", value.isoformat())
    if isinstance(value, pd.Period):
        return ("period", value.ordinal, value.freqstr)
    if isinstance(value, pd.Interval):
        return ("interval", _encode([value.left, value.right]), value.closed)
    if value is pd.NA or value is pd.NaT:
        return None
    return ("object", value)  # A label of the user's own type is left to pickle.


def _dtype(column: pd.Series) -> Any:
    """Return a dtype's name, or a list of its categories and whether they are ordered."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return [column.cat.categories.tolist(), column.cat.ordered]
    return str(column.dtype)


def _decode_frame(index: Any, columns: list[Any]) -> pd.DataFrame:
    frame = pd.DataFrame(index=_decode(index))
    for name, values, dtype in _decode(columns):
        frame[name] = pd.Series(values, frame.index, object)
        if dtype != "str" or pd.Series([""]).dtype != object:  # pandas 2 would write NaN as text.
            frame[name] = frame[name].astype(
                dtype if isinstance(dtype, str) else pd.CategoricalDtype(*dtype)
            )
    return frame


def _encode_scope(scope: dict[str, Any]) -> Any:
    """Store constants by value and what can be imported by name. Of the rest, keep the name."""
    constants = {}
    imports: dict[str, list[str | None] | None] = {}
    for name, value in scope.items():
        if source := _import_path(value):
            imports[name] = source
        elif _is_plain(encoded := _encode(value)):
            constants[name] = encoded
        else:
            imports[name] = None
    return ("scope", constants, imports)


def _import_path(value: Any) -> list[str | None] | None:
    """Return the module that a value is, or its module and its name there."""
    name = getattr(value, "__name__", "")
    if isinstance(value, ModuleType):
        return [name, None]
    # A ufunc may not know its module, or may name a private one.
    homes = ["numpy", "scipy.special"] if isinstance(value, np.ufunc) else []
    for module in (*homes, getattr(value, "__module__", "numpy")):
        if name and module != "__main__" and getattr(sys.modules.get(module), name, 0) is value:
            return [module, name]
    return None


def _decode_period(ordinal: int, frequency: str) -> pd.Period:
    """pandas 2.2 renamed some frequencies, and 3 refuses the old names. All accept the new."""
    renamed = {"A": "Y", "H": "h", "T": "min", "S": "s", "L": "ms", "U": "us", "N": "ns"}
    frequency = re.sub(r"(?<![A-Za-z-])[AHTSLUN](?![A-Za-z])", lambda m: renamed[m[0]], frequency)
    return pd.Period(ordinal=ordinal, freq=frequency)


def _is_plain(encoded: Any) -> bool:
    if isinstance(encoded, tuple) and encoded[0] == "object":
        return False
    return not isinstance(encoded, list | tuple) or all(map(_is_plain, encoded))


def _decode_scope(constants: dict[str, Any], imports: dict[str, Any]) -> dict[str, Any]:
    scope = {name: _decode(value) for name, value in constants.items()}
    for name, source in imports.items():
        scope[name] = UNSAVED  # Only predict needs it, and says so if it is missing.
        if source is not None:
            with contextlib.suppress(ImportError, AttributeError):
                module = importlib.import_module(source[0])
                scope[name] = module if source[1] is None else getattr(module, source[1])
    return scope


def _decode_index(labels: list[Any], names: list[Any]) -> pd.Index:
    if len(names) > 1:
        return pd.MultiIndex.from_tuples(_decode(labels), names=_decode(names))
    return pd.Index(_decode(labels), name=_decode(names[0]), tupleize_cols=False)


def _decode(value: Any, shared: Shared | None = None) -> Any:
    if isinstance(value, list):
        return [_decode(item, shared) for item in value]
    if not isinstance(value, tuple):
        return value
    if value[0] != "record":
        return _DECODERS[value[0]](*value[1:])
    shared = {} if shared is None else shared
    if id(value) not in shared:
        fields = {name: _decode(field, shared) for name, field in value[2].items()}
        shared[id(value)] = value, RECORDS[value[1]].from_fields(fields)
    return shared[id(value)][1]


_DECODERS: dict[str, Callable[..., Any]] = {
    "transposed": lambda matrix: _decode(matrix).T,
    "tuple": lambda items: tuple(_decode(items)),
    "dict": lambda keys, values: dict(zip(_decode(keys), _decode(values), strict=True)),
    "array": lambda dtype, shape, data: np.frombuffer(data, dtype).reshape(shape).copy(),
    "sparse": lambda parts, shape: sparse.csr_array(tuple(_decode(parts)), shape=tuple(shape)),
    "index": _decode_index,
    "frame": _decode_frame,
    "timestamp": lambda text, zone: (
        pd.Timestamp(text).tz_convert(zone) if zone else pd.Timestamp(text)
    ),
    "timedelta": pd.Timedelta,
    "period": _decode_period,
    "interval": lambda ends, closed: pd.Interval(*_decode(ends), closed),
    "scope": _decode_scope,
    "object": lambda value: value,
}
