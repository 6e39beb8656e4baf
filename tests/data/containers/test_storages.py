"""A table in a file is the one that was opened, whatever now has its name."""

import os

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from hdlmm import Features, HDMixedLM, hdmixedlm
from hdlmm._core.columns.storage import Source

h5py = pytest.importorskip("h5py")


def write(path, values):
    if path.suffix == ".npy":
        return np.save(path, values)
    if path.suffix == ".h5ad":
        return pytest.importorskip("anndata").AnnData(values).write_h5ad(path)
    with h5py.File(path, "w") as file:
        file["x"] = values


def opened(name):
    if name.endswith(".npy"):
        return np.load(name, mmap_mode="r")
    if name.endswith(".h5ad"):
        return pytest.importorskip("anndata").read_h5ad(name, backed="r")
    return h5py.File(name, "r")["x"]


@pytest.mark.parametrize("event", ["nothing", "other folder", "replaced", "deleted"])
@pytest.mark.parametrize("name", ["x.npy", "x.h5", "x.h5ad"])
def test_the_values_are_those_of_the_file_that_was_opened(name, event, rng, tmp_path, monkeypatch):
    values = rng.normal(size=(40, 300))
    others = values.copy()
    others[17, 200] += 1
    (tmp_path / "other").mkdir()
    write(tmp_path / name, values)
    write(tmp_path / "other" / name, others)
    monkeypatch.chdir(tmp_path)
    table = opened(name)
    if event == "other folder":
        monkeypatch.chdir(tmp_path / "other")
    elif event == "replaced":
        (tmp_path / "other" / name).replace(tmp_path / name)
    elif event == "deleted":
        (tmp_path / name).unlink()
    model = hdmixedlm("y ~ .", {"y": values[:, 0]}, features=table)
    assert_array_equal(model.exog[:, 1:], values)


def test_a_view_of_a_map_stays_in_its_file(rng, tmp_path):
    values = rng.normal(size=(900, 700))
    np.save(tmp_path / "x.npy", values)
    features = Features(np.load(tmp_path / "x.npy", mmap_mode="r")[300:, 5::2])
    assert type(features._storage).__name__ == "MappedFile"
    assert_array_equal(features.values, values[300:, 5::2])


def test_another_file_with_the_same_size_and_time_is_refused(tmp_path):
    path, other = tmp_path / "a", tmp_path / "b"
    for file, content in ((path, b"one"), (other, b"two")):
        file.write_bytes(content)
        os.utime(file, (0, 0))
    source = Source.of(path)
    other.replace(path)
    with pytest.raises(OSError, match="has changed"):
        source.check()


def test_moving_a_file_back_works_as_advised(tmp_path):
    (path := tmp_path / "a").write_bytes(b"one")
    source = Source.of(path)
    path.rename(tmp_path / "b")
    with pytest.raises(FileNotFoundError, match="move it back"):
        source.check()
    (tmp_path / "b").rename(path)
    assert source.check() is None


def test_big_endian_numbers_give_the_same_fit(rng):
    x = np.column_stack([np.ones(60), rng.normal(size=(60, 2))])
    groups = np.arange(60) // 4
    y = x[:, 1] + rng.normal(size=15)[groups] + rng.normal(size=60)
    expected = HDMixedLM(y, x, groups).fit().pvalues
    y, x, groups = y.astype(">f8"), x.astype(">f8"), groups.astype(">i4")
    frame = pd.DataFrame({"y": y, "g": groups})
    columns = {"a": x[:, 1], "b": x[:, 2]}
    for model in (
        HDMixedLM(y, x, groups),
        hdmixedlm("y ~ . + (1 | g)", frame, features=x[:, 1:]),
        hdmixedlm("y ~ a + b + (1 | g)", frame.assign(**columns), subset=frame.index[::-1]),
        hdmixedlm("y ~ a + b + (1 | g)", {"y": y, "g": groups} | columns),
    ):
        assert_allclose(model.fit().pvalues, expected)
    assert_allclose(model.fit_many(pd.DataFrame({"y": y}), use_t=True).coef, model.fit().params)
    related = HDMixedLM(y, x, groups, kinship=pd.DataFrame(np.eye(15).astype(">f8")))
    assert_allclose(related.fit().pvalues, model.fit(reml=True).pvalues, rtol=1e-3)
