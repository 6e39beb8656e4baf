"""A migration maps plain data to plain data, whatever becomes of the classes."""

import ast
import copy
import pickle
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from hdlmm._core.inference.clustered import Clustered
from hdlmm._saving import encoded, state, version1_names, version2
from hdlmm._saving.schema import FORMAT_VERSION, RECORDS

FOLDER = Path(state.__file__).parent
SAVED = Path(__file__).parent / "frozen"
FROZEN_CODE = ["encoded", *sorted(path.stem for path in FOLDER.glob("version*.py"))]
OLD_FILES = [
    path.name
    for version in range(1, FORMAT_VERSION)
    for path in sorted(SAVED.glob(f"version{version}*.pickle"))
]


def saved_state(name):
    class Holder:
        def __setstate__(self, saved):
            self.saved = saved

    class WithoutClasses(pickle.Unpickler):
        def find_class(self, module, name):
            return Holder

    with (SAVED / name).open("rb") as file:
        return WithoutClasses(file).load().saved


def migrated(saved):
    for version in sorted(v for v in state._MIGRATIONS if v >= saved["format_version"]):
        saved = state._MIGRATIONS[version](saved)
        assert saved["format_version"] == version + 1
        assert is_plain(saved)
    return saved


def is_plain(value):
    if type(value) is dict:
        return is_plain(list(value.items()))
    if type(value) in (list, tuple):
        return all(map(is_plain, value))
    return type(value) in (str, bytes, bool, int, float, type(None))


@pytest.mark.parametrize("module", FROZEN_CODE)
def test_migrations_import_only_each_other_numpy_and_the_standard_library(module):
    outside = {"numpy", *sys.stdlib_module_names} - {"importlib"}
    for node in ast.walk(ast.parse((FOLDER / f"{module}.py").read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            assert {alias.name.split(".")[0] for alias in node.names} <= outside
        elif isinstance(node, ast.ImportFrom) and node.level:
            assert node.level == 1
            assert node.module in FROZEN_CODE
        elif isinstance(node, ast.ImportFrom):
            assert node.module.split(".")[0] in outside


@pytest.mark.parametrize("name", OLD_FILES)
def test_migrations_spell_out_every_field_and_spare_their_input(name):
    def check(tag, fields):
        assert set(fields) == set(RECORDS[tag].fields.split())

    saved = saved_state(name)
    before = copy.deepcopy(saved)
    encoded.map_records(list(migrated(saved).values()), check)
    assert saved == before


def test_a_sparse_matrix_is_built_from_entries_in_any_order():
    values, rows, columns = np.array([[5, 6, 7], [2, 0, 2], [1, 3, 0]])
    built = state._decode(encoded.make_sparse(values, rows, columns, (4, 5)))
    assert (built != sparse.csr_array((values, (rows, columns)), shape=(4, 5))).nnz == 0


@pytest.mark.parametrize("width", [0, 3])
def test_version_2_gets_its_cluster_robust_errors(width):
    rng = np.random.default_rng(0)
    factor = rng.standard_normal((40, 6))
    basis = np.linalg.qr(rng.standard_normal((40, 3)))[0][:, :width]
    errors = Clustered(rng.permutation(40) % 8, rng.standard_normal(40), basis)
    fields = {name: encoded.make_array(value) for name, value in vars(errors).items()}
    variances, df = version2._cluster_robust(factor, fields)
    assert_allclose(variances, np.sum(errors.root(factor) ** 2, axis=0))
    assert_allclose(df, errors.df(factor))


def test_version_1_gets_its_terms_from_names():
    names = ["Intercept", "a[T.1]", "a[T.2]", "x", "z", "a[T.1]:x", "a[T.2]:x", "I(z ** 2)"]
    assert version1_names.terms_from_names(names) == [([1, 2], []), ([5, 6], [1, 2, 3]), ([7], [4])]


def test_version_1_gets_its_written_terms_from_the_formula():
    names = ["Intercept", "a-b", "x", "log(z + 1)", "z", "a-b:x"]
    written = version1_names.written_beside_the_dot
    assert written("y ~ . + (`a-b` * x) + log(z+1)", names, {}) == [1, 2, 3, 5]
    assert written("y ~ x + z", names, {}) == []
