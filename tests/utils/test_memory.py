import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from hdlmm import HDMixedLM, hdmixedlm
from hdlmm._utils import memory

from ..studies import arrays


@pytest.mark.parametrize("estimator", ["ridge", "gls"])
@pytest.mark.parametrize(
    ("n_groups", "p", "n_targets"), [(40, 15_000, 15_000), (40, 15_000, 10), (4000, 150, 150)]
)
@pytest.mark.slow
def test_the_estimate_is_near_the_measured_peak(estimator, n_groups, p, n_targets):
    model = arrays(p=p, n_groups=n_groups).model()
    tracemalloc.start()
    model.fit(estimator=estimator, targets=range(n_targets))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 0.5 < memory.fit_memory(model.nobs, p, n_targets) / peak < 2


@pytest.mark.parametrize("estimator", ["ridge", "gls"])
@pytest.mark.parametrize(("n_rows", "n_columns"), [(100, 100_000), (1000, 9000)])
@pytest.mark.slow
def test_the_estimate_of_a_streamed_fit_is_near_its_peak(estimator, n_rows, n_columns, rng):
    calls = rng.integers(3, size=(n_rows, n_columns), dtype=np.int8)
    calls[:, -1] = 1
    y = 2.0 * calls[:, 0] + rng.normal(0, 2, n_rows // 5).repeat(5) + rng.standard_normal(n_rows)
    model = HDMixedLM(y, calls, np.arange(n_rows) // 5)
    tracemalloc.start()
    model.fit(estimator=estimator)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 0.5 < memory.fit_memory(n_rows, n_columns, n_columns, streamed=True) / peak < 2


def test_a_fit_that_cannot_fit_is_refused_with_its_need_and_a_remedy(monkeypatch):
    model = arrays(p=20_000).model()
    monkeypatch.setattr(memory, "available_memory", lambda: 1e7)
    with pytest.raises(MemoryError, match=r"needs about 0.07 GB.*0.01 GB is available.*targets"):
        model.fit()


@pytest.mark.skipif(sys.platform == "win32", reason="available memory is unknown on Windows")
def test_a_sparse_matrix_whose_names_alone_are_too_many_is_refused():
    with pytest.raises(MemoryError, match="10,000,000,000 columns"):
        HDMixedLM(np.arange(10**3), sparse.csr_array((10**3, 10**10)))


@pytest.mark.skipif(sys.platform != "linux", reason="reads the limit from /proc")
@pytest.mark.slow
def test_a_limit_on_address_space_counts():
    script = (
        "import resource; from hdlmm._utils import memory as m;"
        "used = 1024 * m._read_number('/proc/self/status', 'VmSize:');"
        "resource.setrlimit(resource.RLIMIT_AS, (used + 10**8, used + 10**8));"
        "print(m.available_memory())"
    )
    assert float(subprocess.check_output([sys.executable, "-c", script])) == pytest.approx(
        1e8, rel=0.1
    )


@pytest.mark.parametrize(
    ("membership", "folder", "limit", "statistics"),
    [
        ("0::/slurm/job_1/step_0", "/sys/fs/cgroup/slurm/job_1", "memory.max", "anon"),
        ("4:memory:/job_1", "/sys/fs/cgroup/memory/job_1", "memory.limit_in_bytes", "rss"),
    ],
)
def test_a_jobs_own_cgroup_counts(membership, folder, limit, statistics, monkeypatch):
    files = {
        "/proc/self/cgroup": f"9:cpu,cpuacct:/\n{membership}\n",
        f"{folder}/{limit}": "5000000\n",
        f"{folder}/memory.stat": f"{statistics} 1000000\n",
    }
    monkeypatch.setattr(Path, "read_text", lambda path: files.get(path.as_posix(), ""))
    assert memory.available_memory() == 4e6


@pytest.mark.slow
def test_analyses_that_cannot_fit_are_refused_before_they_start(monkeypatch, rng):
    data = pd.DataFrame(rng.normal(size=(1200, 1300))).add_prefix("x")
    factors = {f"f{k}": rng.choice(list("abcd"), 1200) for k in range(7)}
    data = data.assign(y=data.x0 + rng.normal(size=1200), g=np.arange(1200) // 5, **factors)
    wide = hdmixedlm("y ~ .", data.drop(columns="g")).fit(estimator="gls")
    small = hdmixedlm(f"y ~ {' + '.join(factors)}", data).fit()
    data["level"] = np.arange(1200) % 100
    monkeypatch.setattr(memory, "available_memory", lambda: 60e6)
    for work in (
        wide.signal_sets,
        lambda: wide.group_test(["x5", "x6"], method="score"),
        lambda: wide.adjust_pvalues("westfall-young", n_draws=10**10),
        lambda: wide.f_test("x5 = 0, x6 = 0", n_draws=10**10),
        lambda: small.marginal_contrasts(list(factors)),
    ):
        with pytest.raises(MemoryError, match="needs about .* GB"):
            work()
    with pytest.raises(MemoryError, match=r"write \(1 \| g:f\)"):
        hdmixedlm("y ~ x0 + (C(level) | g)", data).fit()
