"""Time the package against a yardstick. A full run rewrites the table of its docs page."""

import argparse
import csv
import warnings

from hdlmm.exceptions import HDLMMWarning

from ..common import ROOT, UnavailableError
from .cases import CASES


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(CASES), help="print just these cases")
    only = parser.parse_args().only
    warnings.simplefilter("ignore", HDLMMWarning)
    rows, complete = [("Work", "Measured", "Ratio")], not only
    for name in only or CASES:
        try:
            for work, target, ratio, measured in CASES[name]():
                print(f"{work} | {measured} | {ratio} | target {target or 'none'}", flush=True)
                rows.append((work, measured, ratio))
        except UnavailableError as reason:
            print(f"Skipped {name}: {reason}")
            complete = False
    if complete:
        with (ROOT / "docs" / "speed.csv").open("w", encoding="utf-8", newline="") as stream:
            csv.writer(stream, lineterminator="\n").writerows(rows)


if __name__ == "__main__":
    main()
