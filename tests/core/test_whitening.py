"""The norms of streamed columns, against xᵀV⁻¹x from the dense V."""

from dataclasses import replace

import numpy as np
import pytest

from hdlmm._core.columns import Columns, Matrix
from hdlmm._core.columns.arrays import ArrayStorage
from hdlmm._core.columns.matrix import Part
from hdlmm._core.columns.streamed import Streamed
from hdlmm._core.random_effects import Covariance, Effects, Errors, RandomDesign, Variances
from hdlmm._core.random_effects.kinship import Kinship
from hdlmm._core.whitening import Whitening

N, P = 400, 600
RNG = np.random.default_rng(0)
CALLS = RNG.binomial(2, 0.3, (N, P))


def standardised(matrix, centred=True):
    mean = matrix.summary.mean * centred
    return Streamed.of(matrix, mean, np.sqrt(matrix.summary.variance), Columns.runner)


def matrix_of(dtype):
    return Matrix([Part(ArrayStorage(CALLS.astype(dtype)), np.arange(P))])


def assert_dense_norms(x, markers, ratio, rtol):
    centred = markers - markers.mean(axis=0)
    kinship = centred @ centred.T / centred.shape[1]
    rows = np.arange(N)
    effects = Effects.by_level(rows, np.ones((N, 1)), N)
    random = RandomDesign(rows, [effects], Errors(len(rows)), kinship=Kinship(kinship, rows, None))
    covariance = Covariance(random, Variances(2.0, [np.array([[2.0 * ratio]])]))
    values = x.dense()
    expected = np.sum(values * np.linalg.solve(np.eye(N) + ratio * kinship, values), axis=0)
    np.testing.assert_allclose(Whitening(x, covariance).norms, expected, rtol=rtol)


@pytest.mark.parametrize(("dtype", "rtol"), [(np.int8, 1e-5), (np.float64, 1e-9)])
def test_one_pass_gives_the_norms_at_every_ratio(dtype, rtol, monkeypatch):
    matrix = matrix_of(dtype)
    assert_dense_norms(standardised(matrix), CALLS, 1.0, rtol)
    monkeypatch.delattr(Columns, "map")
    for ratio in (0.0, 1e-6, 0.037, 4.2, 150.0):
        assert_dense_norms(standardised(matrix), CALLS, ratio, rtol)


def test_the_norms_follow_the_kinship_and_the_columns():
    matrix = matrix_of(np.float64)
    x = standardised(matrix)
    changed = x.select(np.arange(7, P)).replaced(np.array([3]), RNG.normal(size=(N, 1)))
    for markers in (CALLS, CALLS[:, :200]):
        for columns in (x, changed, standardised(matrix, centred=False)):
            assert_dense_norms(columns, markers, 0.8, 1e-9)


def test_a_ratio_beyond_the_table_takes_a_pass_of_its_own():
    assert_dense_norms(standardised(matrix_of(np.float64)), CALLS, 1e7, 1e-6)


def test_a_gram_matrix_is_shared_only_by_equal_columns():
    matrix = matrix_of(np.float64)
    x = standardised(matrix)
    assert standardised(matrix).gram is x.gram
    held = x.replaced(np.array([3]), RNG.normal(size=(N, 1)))
    for other in (x.select(np.arange(7, P)), held, replace(x, spread=2 * x.spread)):
        np.testing.assert_allclose(other.gram, other.dense() @ other.dense().T, atol=1e-9)
