"""The work that is timed. Each case yields rows of (work, target, measured, detail)."""

import importlib.util
import multiprocessing
import resource
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np

from hdlmm import HDMixedLM, hdmixedlm

from ..common import UnavailableError, read_mice, read_shared
from .measure import Work, reset_peak, resident_bytes, seconds, seconds_and_added_bytes, yardstick

Row = tuple[str, str, str, str]

HIDIMSTAT_MEMORY_CAP = 16 * 2**30


def in_new_process(function: Callable[..., Any], *args: Any) -> Any:
    """Keep one measurement's memory out of the next."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def simulated(
    n: int, p: int, group_size: int = 5, responses: int = 1
) -> tuple[HDMixedLM, np.ndarray]:
    """Independent columns, five signals of 1, an intercept and a random intercept."""
    rng = np.random.default_rng(0)
    groups, x = np.arange(n) // group_size, rng.standard_normal((n, p + 1))
    x[:, -1] = 1
    effects = rng.standard_normal((groups.max() + 1, responses))[groups]
    y = x[:, :5].sum(axis=1, keepdims=True) + effects + rng.normal(0, 0.5, (n, responses))
    return HDMixedLM(y[:, 0], x, groups), y


def in_yardsticks(x: np.ndarray, works: dict[tuple[str, str], Work], repeats: int) -> Iterator[Row]:
    unit, *times = seconds(yardstick(x), *works.values(), repeats=repeats)
    for (name, target), time in zip(works, times, strict=True):
        yield name, target, f"{time / unit:.2f} yardsticks", f"{time:.3g} s; yardstick {unit:.3g} s"


def dense_ridge(
    x: np.ndarray, y: np.ndarray, v: np.ndarray, support: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Section 3.1 of the paper with p × p matrices, given the support and V."""
    n, p = x.shape
    x, y = (x - x.mean(axis=0)) / x.std(axis=0), y - y.mean()
    hat = np.linalg.inv(x.T @ x / n + np.eye(p) / n) @ x.T / n
    projection = np.linalg.pinv(x, rcond=1e-10) @ x
    diagonal = np.diag(projection)
    off_diagonal = projection - np.diag(diagonal)
    initial = np.linalg.lstsq(x[:, support], y, rcond=None)[0]
    estimate = (hat @ y - off_diagonal[:, support] @ initial) / diagonal
    bse = np.sqrt(np.diag(hat @ v @ hat.T)) / diagonal
    return estimate, bse, np.abs(off_diagonal).max(axis=1) / diagonal


def riboflavin() -> Iterator[Row]:
    data = read_shared("data/riboflavin71.csv.xz")
    x, y, groups = data.iloc[:, 4:].to_numpy(), data.q_RIBFLV.to_numpy(), data.group.to_numpy()

    def summarised(**options: Any) -> Any:
        result = hdmixedlm("q_RIBFLV ~ . - sample - time", data, groups="group").fit(**options)
        str(result.summary())
        return result

    works = {
        ("riboflavin, formula to summary", "≤ 3"): summarised,
        ("… with Westfall–Young", "≤ 6"): lambda: summarised().adjust_pvalues("westfall-young"),
        ('… with "gls" instead', ""): partial(summarised, estimator="gls"),
    }
    yield from in_yardsticks(x, works, repeats=21)

    result = summarised(alpha_ridge=1 / len(y))
    v = result.scale * np.eye(len(y)) + result.cov_re.iloc[0, 0] * (groups[:, None] == groups)
    dense = partial(dense_ridge, x, y, v, data.columns[4:].get_indexer(result.selected))
    np.testing.assert_allclose(np.divide(*dense()[:2]), result.tvalues.iloc[1:], atol=1e-6)
    works = {
        ("… the dense equations, without screening", ""): dense,
        ('… hierarchical_test of a "lasso" fit', "seconds"): summarised(
            estimator="lasso"
        ).hierarchical_test,
    }
    yield from in_yardsticks(x, works, repeats=3)


def wide() -> Iterator[Row]:
    model, _ = simulated(500, 20_000)
    works = {
        ('N = 500, p = 20,000, "ridge"', "≤ 0.5"): model.fit,
        ('N = 500, p = 20,000, "gls"', "≤ 0.9"): partial(model.fit, estimator="gls"),
    }
    yield from in_yardsticks(model.exog, works, repeats=3)


def mice() -> Iterator[Row]:
    data = read_mice()

    def summarise() -> str:
        return str(hdmixedlm("Obesity.BMI ~ .", data, groups="cage", keep="GENDER").fit().summary())

    yield from in_yardsticks(
        data.iloc[:, 3:], {("mice, formula to summary", "≤ 1.5"): summarise}, 3
    )


def _lasso_on_genes(package: str) -> tuple[float, int]:
    data = read_shared("data/riboflavin71.csv.xz")
    x, y, groups = data.iloc[:, 4:1004].to_numpy(), data.q_RIBFLV.to_numpy(), data.group
    if package == "hidimstat":
        from hidimstat import DesparsifiedLasso

        resource.setrlimit(resource.RLIMIT_AS, (HIDIMSTAT_MEMORY_CAP, HIDIMSTAT_MEMORY_CAP))

    def work() -> object:
        if package == "hidimstat":
            return DesparsifiedLasso().fit_importance(x, y)
        return HDMixedLM(y, np.column_stack([x, np.ones(len(y))]), groups).fit(estimator="lasso")

    reset_peak()
    return seconds(work, repeats=3)[0], resident_bytes()


def lasso() -> Iterator[Row]:
    time, peak = in_new_process(_lasso_on_genes, "hdlmm")
    name = '"lasso" on 1,000 riboflavin genes'
    yield name, "< 500 MB", f"{peak / 1e6:.0f} MB", "peak of the whole process"
    if importlib.util.find_spec("hidimstat") is None:
        raise UnavailableError("hidimstat is not installed")
    theirs, their_peak = in_new_process(_lasso_on_genes, "hidimstat")
    detail = f"{time:.2f} s; hidimstat {theirs:.1f} s and {their_peak / 1e6:,.0f} MB"
    yield "… against hidimstat", "≥ 5 times as fast", f"{theirs / time:.1f} times", detail


def _cost(
    n: int, p: int, group_size: int, options: dict[str, Any], repeats: int
) -> tuple[float, int]:
    simulated(200, 300)[0].fit()  # The first fit pays for imports and BLAS's buffers.
    return seconds_and_added_bytes(partial(simulated(n, p, group_size)[0].fit, **options), repeats)


def memory() -> Iterator[Row]:
    for estimator in ("ridge", "gls"):
        time, added = in_new_process(_cost, 200, 100_000, 5, {"estimator": estimator}, 1)
        measured, detail = (
            f"{added / (8 * 200 * 100_000):.1f} times X",
            f"{added / 1e6:.0f} MB; {time:.0f} s",
        )
        yield f'N = 200, p = 100,000, "{estimator}": added memory', "≤ 5", measured, detail


def _growth(name: str, target: str, small: tuple, large: tuple, options: dict[str, Any]) -> Row:
    (t0, m0), (t1, m1) = (in_new_process(_cost, *size, options, 3) for size in (small, large))
    detail = f"{t0:.2f} to {t1:.1f} s; {m0 / 1e6:,.0f} to {m1 / 1e6:,.0f} MB"
    return name, target, f"time × {t1 / t0:.1f}, memory × {m1 / m0:.1f}", detail


def genome() -> Iterator[Row]:
    name = "N = 200, p from 100,000 to 1,000,000, 100 targets"
    yield _growth(name, "linear", (200, 10**5, 5), (200, 10**6, 5), {"targets": range(100)})


def tall() -> Iterator[Row]:
    name = "p = 300, N from 10,000 to 100,000"
    yield _growth(f"{name}, groups of 5", "≤ 13", (10**4, 300, 5), (10**5, 300, 5), {})
    yield _growth(f"{name}, 10 groups", "≤ 13", (10**4, 300, 10**3), (10**5, 300, 10**4), {})


def many() -> Iterator[Row]:
    model, responses = simulated(200, 10_000, responses=100)

    def loop() -> list[Any]:
        return [HDMixedLM(y, model.exog, model.groups).fit().summary_frame() for y in responses.T]

    together, apart = seconds(partial(model.fit_many, responses), loop, repeats=1)
    name, detail = (
        "fit_many, 100 responses, N = 200, p = 10,000",
        f"{together:.1f} s; loop {apart:.1f} s",
    )
    yield name, "≥ 3 times as fast", f"{apart / together:.1f} times", detail


CASES = {c.__name__: c for c in (riboflavin, wide, mice, lasso, memory, genome, tall, many)}
