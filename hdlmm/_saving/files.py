"""Write files whole or not at all, and read pickles with useful errors."""

import os
import pickle
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import IO, Any, TypeVar

File = str | os.PathLike[str] | IO[bytes]
_Result = TypeVar("_Result")


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """Write beside ``path``, and take its place only once everything is on disk.

    A pipe or a device cannot be replaced, and is written to.
    """
    target = Path(path).expanduser()
    if target.exists() and not target.is_file():
        with target.open("wb") as device:
            yield device
        return
    target = target.resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {target.parent} does not exist. Create it first.")
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if target.is_file():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def write_pickle(value: Any, file: File) -> None:
    """Pickle to a path or an open file."""
    with replacing(file) if isinstance(file, str | os.PathLike) else nullcontext(file) as stream:
        pickle.dump(value, stream, protocol=4)


def read_result(file: File, kind: type[_Result]) -> _Result:
    """Load a saved result, and refuse one that is not of this ``kind``."""
    result = read_pickle(file)
    if not isinstance(result, kind):
        raise TypeError(
            f"{file} holds a {type(result).__name__}, not a {kind.__name__}. Check the name."
        )
    return result


def read_pickle(file: File) -> Any:
    """Unpickle from a path or an open file."""
    if isinstance(file, str | os.PathLike):
        with Path(file).expanduser().open("rb") as stream:
            return read_pickle(stream)
    try:
        return pickle.load(file)
    except (pickle.UnpicklingError, EOFError, LookupError, ImportError, UnicodeError) as error:
        raise ValueError(
            f"{getattr(file, 'name', 'The file')} is not a whole saved result ({error}). Check "
            "the name, and copy or save the file again."
        ) from error
