"""The work that is timed. Each case yields rows of (work, target, ratio, measurement)."""

import importlib.util
import resource
from collections.abc import Callable, Iterator
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hdlmm import HDMixedLM, datasets, genetics, hdmixedlm

from ..common import SHARED, UnavailableError, read_mice, read_shared, standardised_kinship
from .against_gemma import families, hdl
from .against_history import history
from .against_r import features, insteval, logistic
from .averaging import averaging, averaging_genome, averaging_mice
from .counts import count_models
from .covariance import covariance
from .errors import environments, mmrm
from .measure import (
    Row,
    Work,
    in_new_process,
    reset_peak,
    resident_bytes,
    seconds,
    seconds_and_added_bytes,
    yardstick,
)
from .tables import tables
from .transcriptome import transcriptome
from .whole_genome import large_study, study

HIDIMSTAT_MEMORY_CAP = 16 * 2**30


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
        ("… and every p-value", "≤ 3"): lambda: summarised().pvalues,
        ("… and Westfall–Young", "≤ 6"): lambda: summarised().adjust_pvalues("westfall-young"),
        ('… to summary, with "gls"', ""): partial(summarised, estimator="gls"),
    }
    yield from in_yardsticks(x, works, repeats=21)

    result = summarised(alpha_ridge=1 / len(y))
    v = result.scale * np.eye(len(y)) + result.cov_re.iloc[0, 0] * (groups[:, None] == groups)
    dense = partial(dense_ridge, x, y, v, data.columns[4:].get_indexer(result.selected))
    np.testing.assert_allclose(dense()[0] / x.std(axis=0), result.params.iloc[1:], atol=1e-6)
    works = {
        ("… the dense equations, without screening", ""): dense,
        ('… hierarchical_test of a "lasso" fit', "seconds"): summarised(
            estimator="lasso"
        ).hierarchical_test,
    }
    yield from in_yardsticks(x, works, repeats=3)


def wide() -> Iterator[Row]:
    model, _ = simulated(400, 16_000)
    works = {
        ('N = 400, p = 16,000, every p-value, "ridge"', "≤ 0.5"): lambda: model.fit().pvalues,
        ('… "gls"', "≤ 0.9"): lambda: model.fit(estimator="gls").pvalues,
    }
    yield from in_yardsticks(model.exog, works, repeats=3)


def mice() -> Iterator[Row]:
    data = read_mice()

    def summarise() -> object:
        result = hdmixedlm("Obesity.BMI ~ .", data, groups="cage", keep="GENDER").fit()
        return str(result.summary()), result.pvalues

    kinship, related = (
        pd.DataFrame(standardised_kinship(data.iloc[:, 3:])),
        data.join(data.index.to_series(name="id")),
    )

    def with_kinship() -> str:
        model = hdmixedlm(
            "Obesity.BMI ~ . + GENDER + (1 | id) + (1 | cage)", related, kinship=kinship
        )
        return str(model.fit().summary())

    works = {
        ("mice, formula to summary and every p-value", "≤ 1.5"): summarise,
        ("… to summary, with kinship, cage and sex", ""): with_kinship,
    }
    yield from in_yardsticks(data.iloc[:, 3:], works, repeats=3)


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
    yield name, "< 500 MB", "", f"{time:.2f} s; the whole process peaks at {peak / 1e6:.0f} MB"
    if importlib.util.find_spec("hidimstat") is None:
        raise UnavailableError("hidimstat is not installed")
    theirs, their_peak = in_new_process(_lasso_on_genes, "hidimstat")
    detail = f"{theirs:.1f} s; {their_peak / 1e6:,.0f} MB"
    yield "… hidimstat's lasso instead", "≥ 5", f"{theirs / time:.1f} times as long", detail


def _cost(
    n: int, p: int, group_size: int, work: Callable[[HDMixedLM], object], repeats: int
) -> tuple[float, int]:
    work(simulated(200, 300)[0])  # The first fit pays for imports and BLAS's buffers.
    return seconds_and_added_bytes(partial(work, simulated(n, p, group_size)[0]), repeats)


def _summary(model: HDMixedLM, estimator: str) -> object:
    result = model.fit(estimator=estimator)
    return str(result.summary()), result.discoveries()


def _few_targets(model: HDMixedLM, estimator: str = "ridge") -> object:
    return model.fit(estimator=estimator, targets=range(100))


def _every_pvalue(model: HDMixedLM, estimator: str) -> object:
    return model.fit(estimator=estimator).pvalues


def genome() -> Iterator[Row]:
    for estimator in ("ridge", "gls"):
        units = []
        for p, repeats in ((10**5, 1), (10**6, 1)):
            few, (time, added) = (
                in_new_process(_cost, 200, p, 5, partial(work, estimator=estimator), repeats)
                for work in (_few_targets, _summary)
            )
            units.append(few)
            yield (
                f'N = 200, p = {p:,}, "{estimator}": fit, summary and discoveries',
                "≤ 4; ≤ 5",
                f"{time / few[0]:.1f} times 100 targets; adds {added / (1600 * p):.1f} times X",
                f"{time:.1f} s; 100 targets {few[0]:.1f} s",
            )
        yield _growth("… 100 targets, p from 100,000 to 1,000,000", "linear", *units)


def sets() -> Iterator[Row]:
    model, _ = simulated(200, 10**5)
    time, unit = seconds(model.fit().signal_sets, partial(_few_targets, model), repeats=3)
    name, detail = "signal_sets, N = 200, p = 100,000", f"{time:.1f} s; 100 targets {unit:.1f} s"
    yield name, "≤ 5", f"{time / unit:.1f} times 100 targets", detail
    model, _ = simulated(1600, 90)
    time, unit = seconds(model.fit().signal_sets, model.fit, repeats=9)
    detail = f"{time:.2f} s; fit {unit:.2f} s"
    yield "… N = 1,600, p = 90", "≤ 3", f"{time / unit:.1f} times the fit", detail


def _fit_and_score(model: HDMixedLM, by: str | pd.Series) -> tuple[float, float]:
    """Time a new fit and its first group test, which so pays for any factorisation."""
    start = perf_counter()
    result = model.fit(estimator="gls")
    fitted = perf_counter()
    result.group_test(by=by, method="score")
    return fitted - start, perf_counter() - fitted


def regions() -> Iterator[Row]:
    folder = SHARED / "data" / "upstream"
    if not (folder / "mice.RData").exists():
        raise UnavailableError(f"mice.RData is not in {folder}")
    traits, markers = datasets.load_mice(folder)
    kinship = genetics.marker_kinship(markers)
    names = markers.info.index
    windows = pd.Series(np.arange(len(names)) * 500 // len(names), names)
    groupings = {
        ("score tests of 20 mouse chromosomes, HDL with kinship", "≤ 2"): "chromosome",
        ("… of 500 windows", "≤ 5"): windows,
    }
    for (name, target), by in groupings.items():
        model = hdmixedlm(
            "Biochem.HDL ~ . + GENDER + (1 | cage)", traits, features=markers, kinship=kinship
        )
        unit, time = _fit_and_score(model, by)
        yield name, target, f"{time / unit:.1f} times the fit", f"{time:.1f} s; fit {unit:.1f} s"


def _westfall_young(model: HDMixedLM) -> object:
    return model.fit().adjust_pvalues("westfall-young")


def adjustment() -> Iterator[Row]:
    time, added = in_new_process(_cost, 200, 80_000, 5, _westfall_young, 1)
    ratio = f"adds {added / (1600 * 80_000):.1f} times X"
    yield "Westfall–Young, N = 200, p = 80,000", "≤ 2.5", ratio, f"{time:.0f} s"


def _sparse_summary() -> tuple[float, int]:
    rng, n_rows, n_columns = np.random.default_rng(0), 2000, 100_000
    parts = [
        sparse.csc_array(rng.poisson(0.0202, (n_rows, 1000)).astype(float)) for _ in range(100)
    ]
    x, groups = sparse.hstack(parts, "csc"), np.arange(n_rows) // 5
    del parts
    y = 2 * x @ (np.arange(n_columns) < 5) + rng.standard_normal(400)[groups]
    data = pd.DataFrame({"y": y + rng.normal(0, 0.5, n_rows), "g": groups})

    def work() -> str:
        return str(hdmixedlm("y ~ . + (1 | g)", data, features=x).fit().summary())

    return seconds(work, repeats=1)[0], resident_bytes()


def sparse_table() -> Iterator[Row]:
    time, peak = in_new_process(_sparse_summary)
    name = "sparse counts, N = 2,000, p = 100,000, 2% filled, to summary"
    yield name, "≤ 0.8", f"peaks at {peak / 1e9:.2f} GB", f"{time:.0f} s"


def reml() -> Iterator[Row]:
    model, _ = simulated(10_000, 50)
    time, unit = seconds(partial(model.fit, reml=True), model.fit, repeats=5)
    name, detail = "REML, 2,000 groups of 5, 50 columns", f"{time:.2f} s; Henderson {unit:.2f} s"
    yield name, "≤ 10", f"{time / unit:.1f} times Henderson", detail


def _growth(name: str, target: str, small: tuple[float, int], large: tuple[float, int]) -> Row:
    (t0, m0), (t1, m1) = small, large
    detail = f"{t0:.2f} to {t1:.1f} s; {m0 / 1e6:,.0f} to {m1 / 1e6:,.0f} MB"
    return name, target, f"time × {t1 / t0:.1f}, memory × {m1 / m0:.1f}", detail


def tall() -> Iterator[Row]:
    work = partial(_every_pvalue, estimator="ridge")
    for name, sizes in {"groups of 5": (5, 5), "10 groups": (10**3, 10**4)}.items():
        costs = (
            in_new_process(_cost, n, 300, size, work, 3)
            for n, size in zip((10**4, 10**5), sizes, strict=True)
        )
        yield _growth(f"p = 300, N from 10,000 to 100,000, {name}", "≤ 13", *costs)


def _against_a_loop(
    name: str, x: np.ndarray, groups: np.ndarray, responses: np.ndarray, **structure: Any
) -> Row:
    def build(y: np.ndarray) -> HDMixedLM:
        return HDMixedLM(y, x, groups, **structure)

    together, apart = seconds(
        lambda: build(responses[:, 0]).fit_many(responses),
        lambda: [build(y).fit().summary_frame() for y in responses.T],
        repeats=1,
    )
    detail = f"{together:.1f} s; loop {apart:.1f} s"
    return name, "≥ 3", f"{apart / together:.1f} times as fast as a loop", detail


def many() -> Iterator[Row]:
    name = "fit_many, 40 responses, N = 200, p = 10,000"
    model, responses = simulated(200, 10_000, responses=40)
    yield _against_a_loop(name, model.exog, model.groups, responses)


def relatives() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    markers = rng.standard_normal((200, 1500)).repeat(5, axis=0) + rng.normal(size=(1000, 1500))
    inherited = markers @ rng.normal(0, 0.02, (1500, 20))
    kinship = pd.DataFrame(standardised_kinship(markers))
    model, y = simulated(1000, 2000, responses=20)
    name = "fit_many with kinship, 20 responses, N = 1,000, p = 2,000"
    yield _against_a_loop(name, model.exog, np.arange(1000), y + inherited, kinship=kinship)


CASES = {
    case.__name__: case
    for cases in [
        (riboflavin, wide, mice, lasso, genome, adjustment, sets, tall, history, reml),
        (insteval, logistic, count_models, hdl, families, features, many, relatives, regions),
        (averaging, averaging_mice, averaging_genome, transcriptome),
        (mmrm, environments, covariance, tables, sparse_table, study, large_study),
    ]
    for case in cases
}
