"""The quick routes through the random effects give what the plain ones do."""

from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

from hdlmm._core.columns import Matrix
from hdlmm._core.design.standardise import standardise
from hdlmm._core.linalg import orthonormal_basis, project_out
from hdlmm._core.random_effects import Covariance, Effects, Errors, RandomDesign, Variances
from hdlmm._core.random_effects.first_stage import RecentStages
from hdlmm._core.random_effects.kinship import Kinship
from hdlmm._core.screening.pairs import condensed
from hdlmm._core.submodel import Submodel
from hdlmm._core.variance_components.henderson import degrees_of_freedom, residual_dof
from hdlmm._core.variance_components.likelihood import Likelihood
from hdlmm._core.variance_components.tall import ColumnSpace, thin_qr

from ..studies import relatives

N = 1200


@pytest.fixture
def crossed(rng):
    """Raters, items with a slope, and sections of items."""
    raters = np.arange(N) % 200
    items = rng.permutation(N) % 70
    ones = np.ones((N, 1))
    terms = [
        Effects.by_level(raters, ones, 200),
        Effects.by_level(items, np.column_stack([ones, rng.standard_normal(N)]), 70),
        Effects.by_level(items % 5, ones, 5),
    ]
    return RandomDesign(raters, terms, Errors(len(raters)), further={1: items, 2: items % 5})


def test_a_crossed_span_has_the_rank_and_residual_of_least_squares(crossed, rng):
    z = np.hstack([term.z.toarray() for term in crossed.terms])
    basis = orthonormal_basis(z, 1.0)
    x = rng.standard_normal((N, 2))
    span = crossed.spans.of((0, 1, 2, 3))
    assert span.rank == basis.shape[1]
    assert_allclose(span.residual(x), project_out(basis, x), atol=1e-10)
    assert residual_dof(x, crossed) == degrees_of_freedom(x, crossed)[0] == N - span.rank - 2


def test_only_a_finer_factor_absorbs_another(crossed):
    pairs = [(a, b) for a in range(4) for b in range(4) if a != b]
    assert [(a, b) for a, b in pairs if crossed.spans.absorbs((a,), (b,))] == [(1, 3)]


def test_reused_stages_give_the_inverse_of_each_covariance(crossed, rng):
    recent = RecentStages(crossed)
    x = rng.standard_normal((N, 2))
    for blocked, psi in [
        (1.0, [[1, 0.3], [0.3, 0.5]]),
        (1.0, [[2, 0], [0, 0]]),
        (0.5, [[2, 0], [0, 1]]),
        (1.0, [[0, 0], [0, 0]]),
    ]:
        variances = Variances(0.7, [np.array([[blocked]]), np.array(psi, float), np.eye(1)])
        solved = Covariance(crossed, variances, recent).solve(x)
        assert_allclose(crossed.multiply(variances, solved), x, atol=1e-9)


def test_new_weights_keep_the_elimination_and_new_terms_do_not(crossed):
    working = crossed.reweighted(np.linspace(1, 2, N))
    assert working.elimination is crossed.elimination
    assert working.with_terms(crossed.terms[:1]).elimination.crossed == []


@pytest.mark.parametrize("apart", [1, 1e-4, 1e-9, 0])
@pytest.mark.parametrize("size", [1, 1e-6, 1e-8, 1e-16, 0])
def test_tall_bases_are_exact_however_collinear_or_small_the_columns(apart, size, rng):
    x = rng.standard_normal((N, 4))
    x[:, 1] = x[:, 0] + apart * x[:, 1]
    x[:, 2] *= size
    y = rng.standard_normal(N)
    expected = orthonormal_basis(x, np.sqrt(N))
    space = ColumnSpace(x, np.sqrt(N))
    assert space.rank == expected.shape[1]
    assert_allclose(space.residual(y), project_out(expected, y), atol=1e-10)
    basis, triangle = thin_qr(x)
    assert_allclose(basis.T @ basis, np.eye(4), atol=1e-12)
    assert_allclose(basis @ triangle, x, atol=1e-12)


def test_a_likelihood_rotates_its_data_and_the_crossed_effects_once(rng):
    subjects, cages, ones = np.arange(60), np.arange(60) % 7, np.ones((60, 1))
    terms = [Effects.by_level(subjects, ones, 60), Effects.by_level(cages, ones, 7)]
    kinship = Kinship(relatives(60, rng), subjects, None)
    random = RandomDesign(
        subjects, terms, Errors(len(subjects)), kinship=kinship, further={1: cages}
    )
    y = rng.standard_normal(60)
    likelihood = Likelihood(ones, y, random, restricted=False)
    with mock.patch.object(kinship.basis, "coordinates", wraps=kinship.basis.coordinates) as rotate:
        for inherited in (0.3, 1.0, 2.0):
            variances = Variances(0.7, [np.array([[inherited]]), np.eye(1)])
            v = random.matrix(variances)
            weights = np.linalg.solve(v, ones[:, 0])
            mean = np.full(60, weights @ y / weights.sum())
            expected = -2 * multivariate_normal.logpdf(y, mean, v)
            assert likelihood.deviance(variances) == pytest.approx(expected)
    assert rotate.call_count == 2


@pytest.mark.parametrize("units", [1, 1e8])
@pytest.mark.parametrize("n_terms", [1, 3])
def test_condensed_rows_keep_the_whitened_inner_products(n_terms, units, crossed, rng):
    random = (
        RandomDesign(crossed.groups, crossed.terms[:1], crossed.errors) if n_terms == 1 else crossed
    )
    x = np.column_stack([rng.standard_normal((N, 6)), np.ones(N)])
    y = units * (x[:, 0] + rng.standard_normal(N))
    design = standardise(Matrix.of(x), 6, np.arange(0))
    variances = Variances(1.0, [np.eye(term.q) for term in random.terms]).times(units**2)
    model = Submodel(design, y, np.array([0]), Covariance(random, variances))
    small_design, small_y, white = condensed(model)
    assert len(small_y) == 8

    tall = model.on(np.array([0, 2]))
    small = Submodel(small_design, small_y, tall.support, white)
    assert_allclose(small.norms, tall.norms, rtol=1e-9)
    found, expected = (m.residual @ m.transform(m.design.x.dense()) / units for m in (small, tall))
    assert_allclose(found, expected, atol=1e-8)


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("of_items", [0.0, 0.1, 2.0])
@pytest.mark.slow
def test_the_search_for_many_rows_finds_the_same_optimum(
    method, of_items, crossed, rng, monkeypatch
):
    effects = [term.z @ rng.standard_normal(term.z.shape[1]) for term in crossed.terms]
    y = effects[0] + of_items * effects[1] + 0.3 * effects[2] + rng.standard_normal(N)
    likelihood = Likelihood(np.ones((N, 1)), y, crossed, restricted=method == "reml")
    expected = likelihood.maximise()
    monkeypatch.setattr("hdlmm._core.variance_components.likelihood._MANY_ROWS", 0)
    found = likelihood.maximise()
    assert found.converged
    assert likelihood.deviance(found) == pytest.approx(likelihood.deviance(expected), abs=1e-6)
    for psi, other in zip(found.covariances, expected.covariances, strict=True):
        assert_allclose(psi, other, rtol=1e-4, atol=1e-6)
