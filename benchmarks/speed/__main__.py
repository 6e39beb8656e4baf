"""Time the package against a yardstick. Each case rewrites its rows of the docs' table."""

import argparse
import csv
import warnings

from hdlmm.exceptions import HDLMMWarning

from ..common import ROOT, UnavailableError
from .cases import CASES


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(CASES), help="run just these cases")
    only = parser.parse_args().only
    warnings.simplefilter("ignore", HDLMMWarning)
    path = ROOT / "docs" / "speed.csv"
    with path.open(encoding="utf-8", newline="") as stream:
        header, *rows = csv.reader(stream)
    for name in only or CASES:
        measured_now = []
        try:
            for work, target, ratio, measured in CASES[name]():
                print(f"{work} | {measured} | {ratio} | target {target or 'none'}", flush=True)
                measured_now.append([name, work, measured, ratio])
        except UnavailableError as reason:
            print(f"Skipped {name}: {reason}")
            continue
        rows = [row for row in rows if row[0] != name] + measured_now
        rows.sort(key=lambda row: list(CASES).index(row[0]))
        with path.open("w", encoding="utf-8", newline="") as stream:
            csv.writer(stream, lineterminator="\n").writerows([header, *rows])


if __name__ == "__main__":
    main()
