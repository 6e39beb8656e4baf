import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from hdlmm import Features, genetics, hdmixedlm
from hdlmm._core.columns import matrix
from hdlmm._utils import memory
from hdlmm.exceptions import InputWarning

from ..studies import warnings_of

FILES = Path(__file__).parent / "files"
TRUTH = pd.read_csv(
    FILES / "copies_of_g.csv", index_col=0, dtype={0: str}, keep_default_na=False, na_values=""
)


@pytest.fixture
def prefix(tmp_path):
    for ending in ("bed", "bim", "fam"):
        shutil.copy(FILES / f"sim.v1.{ending}", tmp_path / f"my.study.{ending}")
    return tmp_path / "my.study"


def edit(prefix, ending, change):
    path = Path(f"{prefix}.{ending}")
    path.write_bytes(change(path.read_bytes()))


@pytest.mark.parametrize("name", ["sim.v1", "sim.v2.bed"])
def test_the_values_count_the_allele_that_is_shown(name):
    markers = genetics.read_plink(FILES / name)
    assert list(markers.values.index) == list(TRUTH.index)
    assert {"001", "NA"} < set(markers.values.index)
    assert_array_equal(markers.values, np.where(markers.info.other_allele == "A", TRUTH, 2 - TRUTH))
    assert list(markers.info.position[:2]) == [1000, 2000]


def test_a_part_can_be_read():
    for name in ("sim.v1", "sim.v2"):
        part = genetics.read_plink(
            FILES / name, chromosomes=["chr2", "X"], samples=TRUTH.index[:3:-1], min_maf=0.3
        )
        expected = TRUTH.iloc[4:, 60:]
        frequencies = np.minimum(expected.mean(), 2 - expected.mean()) / 2
        assert list(part.values) == list(expected.columns[frequencies >= 0.3])
        assert list(part.values.index) == list(expected.index)
    for options, message in [
        ({"chromosomes": 9}, "no chromosome '9'"),
        ({"samples": ["1"]}, "lacks the samples '1'"),
    ]:
        with pytest.raises(ValueError, match=message):
            genetics.read_plink(FILES / "sim.v1", **options)


@pytest.mark.parametrize(
    "change",
    [
        lambda text: b"\xef\xbb\xbf" + text.replace(b"\n", b"\r\n") + b"\r\n",
        lambda text: text.decode().encode("utf-16"),
        lambda text: text.replace(b"\t", b"  ").replace(b" 0 0 2 ", b" 0 0 NA "),
        lambda text: text.replace(b"\t", b",").replace(b" ", b",") + b",,,,,\n",
    ],
)
def test_other_ways_of_saving_the_text_give_the_same(prefix, change):
    expected = genetics.read_plink(prefix)
    edit(prefix, "fam", change)
    edit(prefix, "bim", change)
    found = genetics.read_plink(prefix)
    pd.testing.assert_frame_equal(found.values, expected.values)
    pd.testing.assert_frame_equal(found.info, expected.info)


def test_unnamed_markers_and_repeated_iids_get_distinct_labels(prefix):
    edit(prefix, "bim", lambda text: text.replace(b"rs1\t", b".\t").replace(b"rs2\t", b".\t"))
    edit(prefix, "fam", lambda text: text.replace(b"f2 006", b"f2 000").replace(b"007", b"#7"))
    values = genetics.read_plink(prefix).values
    assert list(values.columns[:4]) == ["rs0", "1:2000", "1:3000", "rs3"]
    assert list(values.index[[0, 1, 6, 7]]) == ["f0:000", "001", "f2:000", "#7"]


@pytest.mark.parametrize(
    ("ending", "change", "message"),
    [
        ("fam", lambda text: text[: text.rindex(b"f13")], "calls of more samples"),
        ("fam", lambda text: text.replace(b"f0 001", b"f0 000"), r"fam, line 2.*repeats line 1"),
        ("fam", lambda text: text.replace(b"f0 002", b"f0 a b"), r"fam, line 3: it has 7 fields"),
        ("bim", lambda text: text.replace(b"\t2000\t", b"\t2,000\t"), r"bim, line 2: the position"),
        ("bim", lambda text: text.replace(b"rs5\t", b"r\xe95\t"), r"bim, line 6: it is not UTF-8"),
        ("bim", lambda text: text.split(b"\n", 1)[1], "119 of its .bim"),
        ("bed", lambda data: data[:-1], "cut or edited"),
        ("bed", lambda data: b"PK" + data[2:], "not a PLINK .bed"),
    ],
)
def test_a_damaged_file_is_named_with_its_line_and_cause(prefix, ending, change, message):
    edit(prefix, ending, change)
    with pytest.raises(ValueError, match=message):
        genetics.read_plink(prefix)


@pytest.mark.parametrize(("ending", "option"), [(".pgen", "--pfile"), (".vcf.gz", "--vcf")])
def test_other_formats_get_the_command_that_converts_them(tmp_path, ending, option):
    (tmp_path / f"a{ending}").touch()
    for name in ("a", f"a{ending}"):
        with pytest.raises(ValueError, match=f"plink2 {option} .* --make-bed"):
            genetics.read_plink(tmp_path / name)


def test_genotypes_too_large_for_memory_are_read_and_only_their_dense_table_is_refused(
    prefix, monkeypatch
):
    monkeypatch.setattr(matrix, "HELD_ENTRIES", 0)
    monkeypatch.setattr(memory, "_NEGLIGIBLE", 0)
    monkeypatch.setattr(memory, "available_memory", lambda: 15_000)
    markers = genetics.read_plink(prefix)
    assert len(markers.info) == 120
    with pytest.raises(MemoryError, match="120"):
        _ = markers.values


def test_the_centred_kinship_is_gemmas_whose_file_needs_its_samples():
    markers = genetics.read_plink(FILES / "sim.v1")
    ours = genetics.marker_kinship(markers, standardise=False)
    for samples in (FILES / "sim.v1.fam", markers):
        pd.testing.assert_frame_equal(
            ours, genetics.read_kinship(FILES / "sim.cXX.txt", samples), atol=1e-9
        )
    with pytest.raises(ValueError, match="pass samples="):
        genetics.read_kinship(FILES / "sim.cXX.txt")
    with pytest.raises(ValueError, match="line 1: it has 42 values, where 41 samples"):
        genetics.read_kinship(FILES / "sim.cXX.txt", TRUTH.index[1:])
    with pytest.raises(ValueError, match="from 0 to 2"):
        genetics.marker_kinship(TRUTH.fillna(-127))


def test_from_files_to_the_causal_marker_without_a_warning_about_repeats():
    markers, traits = (
        genetics.read_plink(FILES / "sim.v1"),
        genetics.read_phenotypes(FILES / "sim.v1.fam"),
    )
    options = {
        "features": markers,
        "kinship": genetics.marker_kinship(markers, autosomes=22),
        "missing": "impute",
    }
    model = warnings_of(lambda: hdmixedlm("PHENO1 ~ .", traits, **options))[0]
    result, messages = warnings_of(lambda: model.fit(estimator="gls"))
    assert model.scan().pvalue.idxmin() == "rs10"
    assert not any("cannot be estimated" in message for message in messages)
    assert "1 column repeated and 1 constant" in str(result.summary())


@pytest.mark.filterwarnings("ignore::hdlmm.exceptions.HDLMMWarning")
def test_predict_counts_the_fitted_allele_in_a_file_that_counts_the_other(prefix):
    markers, traits = genetics.read_plink(prefix), genetics.read_phenotypes(f"{prefix}.fam")
    result = hdmixedlm("PHENO1 ~ . + rs10", traits, features=markers, missing="impute").fit()
    info = markers.info.rename(columns={"allele": "other_allele", "other_allele": "allele"})
    assert_allclose(result.predict(features=Features(2 - markers.values, info)), result.predict())
    with pytest.raises(ValueError, match="other alleles"):
        result.predict(features=Features(markers.values, info.assign(allele="T", other_allele="C")))


def test_a_last_sample_with_only_first_alleles_is_read_with_a_warning(prefix):
    edit(prefix, "fam", lambda text: text + b"f14 042 0 0 2 1\n")
    with pytest.warns(InputWarning, match="line added to the .fam"):
        values = genetics.read_plink(prefix).values
    assert_array_equal(values[:-1], genetics.read_plink(FILES / "sim.v1").values)
    assert (values.loc["042"] == 2).all()


def test_row_numbers_do_not_choose_samples(prefix):
    edit(prefix, "fam", lambda _: "".join(f"f {i} 0 0 1 1\n" for i in range(1, 43)).encode())
    data = pd.DataFrame({"IID": range(1, 43)})[5:9]
    with pytest.raises(ValueError, match=r"set_index\('IID'\)"):
        genetics.read_plink(prefix, samples=data)
    for samples in (data.set_index("IID"), data.IID, [6, 7, 8, 9]):
        assert list(genetics.read_plink(prefix, samples=samples).values.index) == list("6789")


def rename_chromosomes(prefix, labels):
    """Spread the markers over these chromosomes in turn."""
    path = Path(f"{prefix}.bim")
    rests = [line.split(maxsplit=1)[1] for line in path.read_text().splitlines()]
    path.write_text("".join(f"{labels[j % len(labels)]}\t{rest}\n" for j, rest in enumerate(rests)))


def test_x_is_not_the_23rd_autosome_of_cattle(prefix):
    rename_chromosomes(prefix, [1, 23, 29, 30])
    with pytest.raises(ValueError, match="no chromosome 'X'"):
        genetics.read_plink(prefix, chromosomes="X")
    assert set(genetics.read_plink(prefix, chromosomes=30).info.chromosome) == {"30"}


def test_a_padded_x_is_left_out_of_the_kinship(prefix):
    rename_chromosomes(prefix, ["01", "0X"])
    markers = genetics.read_plink(prefix)
    expected = genetics.marker_kinship(markers.values.iloc[:, ::2])
    assert_allclose(genetics.marker_kinship(markers), expected)
