import numpy as np
import pytest
from numpy.testing import assert_array_equal

from hdlmm import genetics, hdmixedlm
from hdlmm.exceptions import InputWarning

from ..studies import warnings_of
from .test_plink import FILES

CLEAN = "FID IID hdl cage\nf 001 1.5 19F\nf NA -9 7B\ng x#1 0.25 NA\n"


@pytest.fixture
def read(tmp_path):
    def read(*texts, **options):
        paths = [tmp_path / f"file{k}.txt" for k in range(len(texts))]
        for path, text in zip(paths, texts, strict=True):
            path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return genetics.read_phenotypes(*paths, **options)

    return read


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        "#" + CLEAN.replace(" ", "\t").replace("-9", ""),
        "\ufeff" + CLEAN.replace(" ", ",").replace("\n", "\r\n").replace("-9", "nan") + ",,,\r\n",
        CLEAN.replace(" ", ";").replace(".", ",").encode("utf-16"),
        "\n  " + CLEAN.replace(" ", " \t ").replace("-9", "-9.0"),
        '"#IID" "hdl" "cage"\n"001" 1.5 "19F"\n"NA" NA "7B"\n"x#1" 0.25 NONE\n',
    ],
)
def test_each_way_of_writing_gives_the_same_table(read, text):
    table = read(text)
    assert list(table.index) == ["001", "NA", "x#1"]
    assert_array_equal(table.hdl, [1.5, np.nan, 0.25])
    assert table.cage.fillna("missing").tolist() == ["19F", "7B", "missing"]


def test_one_and_two_are_control_and_case_but_only_in_phenotypes(read):
    traits, covariates = "f a 1 0 2\nf b 2 1 1\nf c -9 1 0\n", "f c 2\nf a 1\nf d 0\n"
    with pytest.warns(InputWarning, match="PHENO3.*0 is missing in 1 sample"):
        table = read(traits, covariates)
    assert list(table) == ["PHENO1", "PHENO2", "PHENO3", "COVAR1"]
    nan = np.nan
    assert_array_equal(table, [[0, 0, 1, 1], [1, 1, 0, nan], [nan, 1, nan, 2], [nan, nan, nan, 0]])
    assert read(traits, case_control=False).PHENO3.tolist() == [2, 1, 0]


def test_files_are_joined_by_family_and_iid(read):
    table = read("FID IID y\nf a 1.5\ng a 2.5\ng b 3.5\n", "FID IID u\ng a 7\n", "#IID v\nb 9\n")
    assert table.fillna(0).to_dict("index") == {
        "f:a": {"y": 1.5, "u": 0, "v": 0},
        "g:a": {"y": 2.5, "u": 7, "v": 0},
        "b": {"y": 3.5, "u": 0, "v": 9},
    }


def test_a_sample_of_another_family_does_not_get_these_genotypes(read):
    markers = genetics.read_plink(FILES / "sim.v1", chromosomes=1)
    traits = read((FILES / "sim.v1.fam").read_text().replace("f0 001", "f9 001"))
    options = {
        "features": markers,
        "kinship": genetics.marker_kinship(markers, autosomes=22),
        "missing": "impute",
    }
    model, messages = warnings_of(lambda: hdmixedlm("PHENO4 ~ .", traits, **options))
    assert model.nobs == 41
    assert "1 sample only in data ('001') and 1 sample only in features ('001')" in messages[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN + "g y 1,5 7B\n", "line 5: hdl is '1,5' among numbers"),
        (CLEAN + "g y low 7B\n", "line 5: hdl is 'low' among numbers"),
        (CLEAN + "g y 7B\n", "line 5: it has 3 fields"),
        (CLEAN + "f 001 2 7B\n", "line 5: .* repeats line 2"),
        ("My study\n" + CLEAN, "line 1: it has 2 fields"),
        (CLEAN.replace("FID IID", "family id"), "line 1.*must start with FID and IID"),
        (CLEAN.replace("cage", "hdl"), "line 1.*used twice"),
        ("1.2 0.5 3.1\n1.4 0.7 2.2\n", "line 1: it starts with measurements"),
        (CLEAN.replace("7B", "Zürich").encode("cp1252"), "line 3: it is not UTF-8"),
        ("site diet FID IID\nRome chow f a\n", "line 1: a header must start with FID"),
        ("\n", "is empty"),
    ],
)
def test_an_ambiguous_or_damaged_file_is_named_with_its_line(read, text, message):
    with pytest.raises(ValueError, match=f"file0.txt.*{message}"):
        read(text)


@pytest.mark.parametrize("delimiter", ["\t", ",", ";"])
@pytest.mark.parametrize(
    ("names", "first", "second"),
    [
        (["home town", "usual diet"], ["New York", "high fat"], ["San Jose", "low fat"]),
        (["site", "taken at"], ["Rome", "2020-01-02 10:00"], ["Oslo", "2020-01-03 11:00"]),
        (["site", "diet"], ["Rome", "chow"], ["", "high fat"]),
        (["the site of the first visit", "diet"], ["Rome", "chow"], ["Oslo", "fat"]),
    ],
)
def test_cells_and_names_may_hold_spaces(read, delimiter, names, first, second):
    rows = [["FID", "IID", *names], ["f", "a", *first], ["f", "b", *second]]
    table = read("\n".join(map(delimiter.join, rows)))
    assert list(table) == names
    assert table.fillna("").to_numpy().tolist() == [first, second]


@pytest.mark.parametrize("text", ["f a\t1.5\nf b\t2.5\n", "f\t\ta\t1.5\nf\t\tb\t2.5\n"])
def test_tabs_may_pad_or_follow_identifiers_that_a_space_separates(read, text):
    assert read(text).PHENO1.to_dict() == {"a": 1.5, "b": 2.5}


@pytest.mark.parametrize("word", ["none", "None", "-", "null"])
def test_a_word_for_nothing_is_a_level_among_labels_and_missing_among_numbers(read, word):
    table = read(f"FID IID use y\nf a {word} 1.5\nf b light {word}\nf c NA 2.5\n")
    assert table.use.fillna("missing").tolist() == [word, "light", "missing"]
    assert_array_equal(table.y, [1.5, np.nan, 2.5])


@pytest.mark.parametrize(
    ("name", "header"), [("a.fam", ""), ("a.psam", "#FID IID PAT MAT SEX PHENO1\n")]
)
def test_an_unknown_sex_is_missing_and_an_iid_may_have_a_dot(tmp_path, name, header):
    (tmp_path / name).write_text(header + "1 1.1 0 0 1 3.5\n1 1.2 0 0 0 4.5\n")
    table = genetics.read_phenotypes(tmp_path / name)
    assert table.PHENO1.to_dict() == {"1.1": 3.5, "1.2": 4.5}
    assert_array_equal(table.SEX, [1, np.nan])


def test_elsewhere_the_sex_0_is_missing_only_beside_2(read):
    assert read("FID IID SEX\nf a 0\nf b 1\n").SEX.tolist() == [0, 1]
    with pytest.warns(InputWarning, match="0 is missing in 1 sample"):
        assert_array_equal(read("FID IID SEX\nf a 0\nf b 1\nf c 2\n").SEX, [np.nan, 1, 2])


def test_a_header_may_put_the_iid_before_the_fid(read):
    assert read("IID FID y\na f 1.5\na g 2.5\n").y.to_dict() == {"f:a": 1.5, "g:a": 2.5}


@pytest.mark.parametrize("header", ["", "FID\tIID\ty z\n"])
def test_numbers_that_were_pasted_after_a_tab_are_split_at_their_spaces(read, header):
    table = read(header + "f\ta\t1.5 3\nf\tb\tNA 4e1\nf\tc\t2 500\n")
    assert_array_equal(table, [[1.5, 3], [np.nan, 40], [2, 500]])


def test_spaced_thousands_are_not_split_into_two_numbers(read):
    with pytest.raises(ValueError, match="among numbers"):
        read("FID\tIID\tdry mass\nf\ta\t1 500\nf\tb\t2 250\n")


def test_two_words_do_not_fill_a_cell_that_a_row_lacks(read):
    with pytest.raises(ValueError, match="line 2: it has 4 fields"):
        read("FID\tIID\ty\tsite\tdiet\nf\ta\t1.5\tNew York\nf\tb\t2.5\tOslo\tchow\n")


@pytest.mark.parametrize("codes", [("1", "2", "3", "-1"), ("M", "F", "U", "0")])
def test_every_unknown_sex_of_a_fam_is_missing(tmp_path, codes):
    path = tmp_path / "study.fam"
    path.write_text("".join(f"f s{i} 0 0 {code} 1.5\n" for i, code in enumerate(codes)))
    assert genetics.read_phenotypes(path).SEX.isna().tolist() == [False, False, True, True]


@pytest.mark.parametrize(("decimal", "thousands"), [",.", ".,"])
def test_a_mark_that_may_separate_thousands_is_refused(decimal, thousands, tmp_path):
    text = "FID;IID;weight;count\nF;a;71d13;1t973\nF;b;75d76;950\nF;c;68d20;2t410\n"
    text = text.replace("1t", f"1{thousands}").replace("2t", f"2{thousands}").replace("d", decimal)
    (path := tmp_path / "study.csv").write_text(text)
    with pytest.raises(ValueError, match="line 2: count is .* may separate thousands"):
        genetics.read_phenotypes(path)
    path.write_text(text.replace(f"1{thousands}9", "19").replace(f"2{thousands}4", "24"))
    assert genetics.read_phenotypes(path)["count"].tolist() == [1973, 950, 2410]


def test_a_fam_with_quoted_lines_is_refused(tmp_path):
    (path := tmp_path / "study.fam").write_text("".join(f'"F s{i} 0 0 1 2"\n' for i in range(5)))
    with pytest.raises(ValueError, match="quotes around whole lines"):
        genetics.read_phenotypes(path)
