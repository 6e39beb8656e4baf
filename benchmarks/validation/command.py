"""The options that every validation command takes."""

import argparse
from pathlib import Path

from ..common import ROOT


def parser_with(description: str | None, replications: int) -> argparse.ArgumentParser:
    """Return a parser of how many replications to run, and where to write the tables."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--replications", type=int, default=replications)
    parser.add_argument("--output", type=Path, default=ROOT / "docs" / "validation")
    return parser
