"""The FID and IID that begin each line of PLINK's files."""

from .._data.containers.matching import Sample
from .._utils.text_files import TextTable


def header_ids(table: TextTable) -> int:
    """Return how many identifiers the header names, or 0 if the first line is no header."""
    names = _names(table)
    n_ids = 2 if sorted(names[:2]) == ["FID", "IID"] else int(names[0] == "IID")
    if not n_ids and "IID" in names:
        raise table.error(0, "a header must start with FID and IID. Move or rename those columns.")
    return n_ids


def _names(table: TextTable) -> list[str]:
    return [name.lstrip("#").strip().upper() for name in table.rows[0]]


def require_fam_fields(table: TextTable) -> None:
    """Refuse a .fam whose lines are too short. Its phenotype alone may be absent."""
    if table.width() < 5:
        raise table.error(
            0,
            "a .fam has the FID, IID, father, mother, sex and phenotype. Restore them, and remove "
            "any quotes around whole lines.",
        )


def read_samples(table: TextTable) -> list[Sample]:
    """Return the sample on each line below the header. An absent FID is "0"."""
    n_ids = header_ids(table)
    is_reversed = _names(table)[:2] == ["IID", "FID"]
    found: dict[Sample, int] = {}
    for row in range(bool(n_ids), len(table.rows)):
        cells = table.rows[row][1::-1] if is_reversed else table.rows[row]
        fid, iid = ("0", cells[0]) if n_ids == 1 or len(cells) == 1 else (cells[0] or "0", cells[1])
        if not iid or (fid.lstrip("#"), iid) == ("FID", "IID") or iid == "#IID":
            raise table.error(
                row,
                "it has no IID, or is a header below the first line. Delete titles, notes and "
                "totals.",
            )
        if (fid, iid) in found:
            raise table.error(
                row,
                f"the sample {iid!r} of family {fid!r} repeats line "
                f"{table.lines[found[fid, iid]]}. Keep one line for each sample.",
            )
        found[fid, iid] = row
    if not found:
        raise table.error(0, "no sample follows the header. Check how the file was written.")
    return list(found)
