"""Read and build the plain values that a saved state is made of.

Scalars and lists stand for themselves. Anything else is a tuple whose first item is a tag::

    ("record", name, {field: value})
    ("tuple", [item, ...])
    ("dict", [key, ...], [value, ...])
    ("array", dtype, shape, bytes)
    ("sparse", [data, indices, indptr], shape)     the three arrays of a CSR matrix

The functions here go one level deep: what they take and give as contents is itself encoded. Every
migration relies on them, so their behaviour is part of the format.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

#: A scalar, a list or a tagged tuple.
Encoded = Any
#: The encoded fields of a record, by name.
Fields = dict[str, Encoded]
#: ``format_version``, and the encoded parts by name: ``study``, and ``fit`` for a result.
State = dict[str, Encoded]


def make_record(name: str, fields: Fields) -> Encoded:
    """Encode a record."""
    return ("record", name, fields)


def read_record(value: Encoded) -> Fields:
    """Return a record's fields in a new dict, which the caller may change."""
    return dict(value[2])


def record_name(value: Encoded) -> str | None:
    """Return the name that a record is stored under, or None for any other value."""
    return value[1] if isinstance(value, tuple) and value[0] == "record" else None


def map_records(
    value: Encoded, change: Callable[[str, Fields], Encoded], seen: dict[int, Encoded] | None = None
) -> Encoded:
    """Replace every record within ``value`` by ``change(name, fields)``, the innermost first.

    With a dict as ``seen``, a record that stands in several places stays one object.
    """
    if isinstance(value, list):
        return [map_records(item, change, seen) for item in value]
    if (name := record_name(value)) is not None:
        known = {} if seen is None else seen
        if id(value) not in known:
            fields = {key: map_records(item, change, seen) for key, item in value[2].items()}
            known[id(value)] = change(name, fields)
        return known[id(value)]
    if isinstance(value, tuple) and value[0] in ("tuple", "dict"):
        return (value[0], *map_records(list(value[1:]), change, seen))
    return value


def make_tuple(items: Iterable[Encoded]) -> Encoded:
    """Encode a tuple."""
    return ("tuple", list(items))


def make_dict(items: dict[Any, Encoded]) -> Encoded:
    """Encode a dict whose keys are scalars."""
    return ("dict", list(items), list(items.values()))


def read_dict(value: Encoded) -> dict[Any, Encoded]:
    """Return a dict whose keys are scalars."""
    return dict(zip(value[1], value[2], strict=True))


def make_array(array: NDArray[Any]) -> Encoded:
    """Encode an array of numbers, booleans or text, with its dtype."""
    return ("array", array.dtype.str, list(array.shape), array.tobytes())


def read_array(value: Encoded) -> NDArray[Any]:
    """Return a read-only view of an array's bytes."""
    _, dtype, shape, data = value
    return np.frombuffer(data, dtype).reshape(shape)


def make_sparse(
    values: NDArray[Any], rows: NDArray[Any], columns: NDArray[Any], shape: tuple[int, int]
) -> Encoded:
    """Encode the matrix that has ``values`` at the distinct places (``rows``, ``columns``)."""
    order = np.lexsort((columns, rows))
    indptr = np.searchsorted(rows[order], np.arange(shape[0] + 1))
    parts = [make_array(part) for part in (values[order], columns[order], indptr)]
    return ("sparse", parts, [int(size) for size in shape])


def read_sparse(value: Encoded) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
    """Return the data, the indices and the indptr of a CSR matrix."""
    data, indices, indptr = map(read_array, value[1])
    return data, indices, indptr
