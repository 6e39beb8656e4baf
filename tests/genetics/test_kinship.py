import shutil
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from hdlmm import Features, genetics
from hdlmm.exceptions import InputWarning

from .test_plink import FILES

SMALL = np.array([[1, 0.5, 0], [0.5, 1, 0.1], [0, 0.1, 1]])


def on_chromosomes(chromosomes):
    calls = np.random.default_rng(0).binomial(2, 0.4, (40, len(chromosomes)))
    return Features(calls, {"chromosome": chromosomes})


def without(markers, left_out):
    calls = markers.values.to_numpy()[:, ~markers.info.chromosome.isin(left_out)]
    frequency = calls.mean(axis=0) / 2
    z = (calls - 2 * frequency) / np.sqrt(2 * frequency * (1 - frequency))
    return z @ z.T / z.shape[1]


@pytest.mark.parametrize(
    ("chromosomes", "autosomes", "left_out"),
    [
        (["1", "X", "Y", "XY", "MT"], None, ["X", "Y", "MT"]),
        (["chr1", "chr23", "chrY", "PAR1"], None, ["chrY"]),
        ([1, 25], None, []),
        (range(1, 30), None, []),
        (range(1, 27), 22, [23, 24, 26]),
        (range(1, 31), 26, [27, 28, 30]),
        (range(1, 21), 19, [20]),
    ],
)
def test_only_x_y_and_mt_are_left_out(chromosomes, autosomes, left_out):
    markers = on_chromosomes(list(chromosomes))
    found = genetics.marker_kinship(markers, autosomes=autosomes)
    assert_allclose(found, without(markers, left_out), atol=1e-12)


def test_taking_numbers_for_human_chromosomes_is_said():
    markers = on_chromosomes(list(range(1, 27)))
    with pytest.warns(InputWarning, match="chromosomes '23', '24', '26'.*autosomes=22"):
        found = genetics.marker_kinship(markers)
    assert_allclose(found, without(markers, [23, 24, 26]), atol=1e-12)


@pytest.fixture
def path(tmp_path):
    (tmp_path / "k.rel.id").write_text("f\ta\nf\tb\nf\tc\n")
    return tmp_path / "k.rel"


def test_samples_cannot_relabel_a_matrix_that_has_an_id_file(path):
    np.savetxt(path, SMALL)
    assert genetics.read_kinship(path, ["a", "b", "c"]).loc["a", "b"] == 0.5
    for samples in (["c", "a", "b"], ["a", "b"], ["x", "y", "z"], pd.DataFrame(SMALL)):
        with pytest.raises(ValueError, match=r"differs from .*k\.rel\.id"):
            genetics.read_kinship(path, samples)


@pytest.mark.parametrize("delimiter", ["\t", "  ", ",", ", ", ";"])
@pytest.mark.parametrize("is_triangle", [False, True])
def test_a_text_matrix_may_have_any_delimiter(path, delimiter, is_triangle):
    rows = [row[: i + 1] if is_triangle else row for i, row in enumerate(SMALL)]
    path.write_text("\n".join(delimiter.join(map(str, row)) for row in rows))
    assert_allclose(genetics.read_kinship(path), SMALL)
    path.write_text(path.read_text().replace("\n", delimiter + "\n"))
    assert_allclose(genetics.read_kinship(path), SMALL)


def test_a_list_of_pairs_in_another_order_is_refused(tmp_path):
    (tmp_path / "k.grm.id").write_text("f a\nf b\n")
    (tmp_path / "k.grm").write_text("1 1 9 1.0\n2 2 9 1.1\n2 1 9 0.5\n")
    with pytest.raises(ValueError, match=r"line 2: it should hold the pair \(2, 1\)"):
        genetics.read_kinship(tmp_path / "k.grm")


def test_zstandard_is_named_with_the_command_that_unpacks_it(tmp_path):
    shutil.copy(FILES / "sim.v2.rel.id", tmp_path / "k.rel.id")
    (tmp_path / "k.rel.zst").write_bytes(b"\x28\xb5\x2f\xfd\x00")
    with pytest.raises(ValueError, match="Zstandard.*--zst-decompress"):
        genetics.read_kinship(tmp_path / "k.rel.zst")


def test_reading_text_takes_no_more_than_the_four_matrices_that_are_checked_for(tmp_path):
    matrix = np.eye(500) + 0.125
    np.savetxt(tmp_path / "k.txt", matrix)
    tracemalloc.start()
    try:
        found = genetics.read_kinship(tmp_path / "k.txt", range(500))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 4 * matrix.nbytes
    assert_allclose(found, matrix)
