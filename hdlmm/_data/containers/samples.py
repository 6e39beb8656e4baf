"""Match the samples of two tables by their labels."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..._core.linalg import Indices
from .frames import as_text

#: The key in a frame's ``attrs`` for the families of its samples. pandas copies ``attrs`` at every
#: step, so they are one string.
FAMILIES = "hdlmm.families"

#: PLINK's FID and IID.
Sample = tuple[str, str]


def label_samples(frame: pd.DataFrame, samples: Sequence[Sample]) -> pd.DataFrame:
    """Index the frame by IID, or by "FID:IID" where an IID repeats, and remember the families."""
    frame.index = pd.Index(_labels(samples), name="IID", dtype=object)
    frame.attrs[FAMILIES] = "\n".join("\t".join(sample) for sample in samples)
    return frame


def _labels(samples: Sequence[Sample]) -> list[str]:
    times = Counter(iid for _, iid in samples)
    return [iid if times[iid] == 1 else f"{fid}:{iid}" for fid, iid in samples]


def match_samples(wanted: pd.DataFrame, available: pd.DataFrame) -> Indices:
    """Return the row of ``available`` for each row of ``wanted``, or −1.

    Labels are compared as text. Where both tables came with families, those must agree too.
    """
    keys: list[list[object]] = [list(map(as_text, frame.index)) for frame in (wanted, available)]
    lines = [frame.attrs.get(FAMILIES, "0\t").split("\n") for frame in (wanted, available)]
    if all(any(not line.startswith("0\t") for line in of_table) for of_table in lines):
        for side, of_table in enumerate(lines):
            samples = [(fid, iid) for fid, _, iid in (line.partition("\t") for line in of_table)]
            known: dict[object, Sample] = dict(zip(_labels(samples), samples, strict=True))
            keys[side] = [known.get(label, label) for label in keys[side]]
    rows = {key: row for row, key in enumerate(keys[1])}
    return np.array([rows.get(key, -1) for key in keys[0]], dtype=np.intp)


def relabelled(kinship: pd.DataFrame, data: pd.DataFrame) -> pd.DataFrame:
    """Give the subjects of a kinship matrix the labels that they have in the data."""
    if FAMILIES not in kinship.attrs or FAMILIES not in data.attrs:
        return kinship
    found = match_samples(kinship, data)
    taken = set(data.index)
    names = {
        label: data.index[row]
        if row >= 0
        else f"{label} (another family)"
        if label in taken
        else label
        for label, row in zip(kinship.index, found, strict=True)
    }
    return kinship.rename(index=names, columns=names)
