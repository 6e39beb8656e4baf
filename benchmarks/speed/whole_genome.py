"""Genome-wide studies from their files, on one core: time beside GEMMA's, and peak memory."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from time import perf_counter

from threadpoolctl import threadpool_limits

from hdlmm import genetics, hdmixedlm

from .against_gemma import gemma_seconds
from .measure import Row, in_new_process, resident_bytes
from .plink_study import write_study


def _analyse(folder: Path, with_scores: bool) -> tuple[dict[str, float], int]:
    """Return the time from the start to the end of each step, and the process's peak memory."""
    start, times = perf_counter(), {}
    with threadpool_limits(1):
        markers = genetics.read_plink(folder / "study")
        traits = genetics.read_phenotypes(folder / "study.pheno")
        kinship = genetics.marker_kinship(markers)
        model = hdmixedlm(
            "y ~ . + male", traits, features=markers, kinship=kinship, missing="impute"
        )
        model.scan()
        times["scan"] = perf_counter() - start
        result = model.fit(estimator="gls")
        str(result.summary())
        times["summary"] = perf_counter() - start
        result.signal_sets()
        times["sets"] = perf_counter() - start
        if with_scores:
            result.group_test(by="chromosome", method="score")
            times["score tests"] = perf_counter() - start
    return times, resident_bytes()


def _ours(
    n_subjects: int, n_markers: int, with_scores: bool = False
) -> tuple[dict[str, float], int]:
    with tempfile.TemporaryDirectory() as path:
        write_study(Path(path), n_subjects, n_markers)
        return in_new_process(_analyse, Path(path), with_scores)


def _gemmas(n_subjects: int, n_markers: int) -> float | None:
    with tempfile.TemporaryDirectory() as path:
        write_study(Path(path), n_subjects, n_markers)
        return gemma_seconds(Path(path), one_core=True)


def _peak_row(name: str, target: str, times: dict[str, float], peak: int) -> Row:
    steps = "; ".join(f"to {step} {time:.0f} s" for step, time in times.items())
    return name, target, f"peaks at {peak / 1e9:.2f} GB", steps


def _gemma_row(step: str, target: str, ours: float, theirs: float, about: str = "") -> Row:
    ratio = f"{about}{theirs / ours:.1f} times as fast as GEMMA's scan"
    return f"… from files to {step}", target, ratio, f"{ours:.0f} s; GEMMA {about}{theirs:.0f} s"


def study() -> Iterator[Row]:
    times, peak = _ours(1000, 150_000)
    yield _peak_row("1,000 subjects, 150,000 markers in a .bed", "≤ 0.6", times, peak)
    if (theirs := _gemmas(1000, 150_000)) is not None:
        yield _gemma_row("scan", "≥ 6", times["scan"], theirs)
        yield _gemma_row("sets", "≥ 3", times["sets"], theirs)
    few, many = _ours(1000, 15_000)[0]["sets"], times["sets"]
    name = "… to sets, from 15,000 markers to 150,000"
    yield name, "≤ 11", f"time × {many / few:.1f}", f"{few:.1f} to {many:.0f} s"


def large_study() -> Iterator[Row]:
    """GEMMA's time is linear in the markers, and is extrapolated from 1% and 5% of them."""
    times, peak = _ours(2000, 500_000, with_scores=True)
    yield _peak_row("2,000 subjects, 500,000 markers in a .bed", "≤ 2", times, peak)
    fewer, more = _gemmas(2000, 5000), _gemmas(2000, 25_000)
    if fewer is not None and more is not None:
        per_marker = (more - fewer) / 20_000
        theirs = more + 475_000 * per_marker
        yield _gemma_row("score tests", "≥ 1", times["score tests"], theirs, "about ")
