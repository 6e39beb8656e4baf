"""HDMixedRegressor, as scikit-learn uses it."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn import config_context
from sklearn.model_selection import GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from hdlmm import HDMixedLM, HDMixedRegressor
from hdlmm.exceptions import InputWarning

# The chains are cut short, to keep these tests quick.
pytestmark = pytest.mark.filterwarnings("ignore::hdlmm.exceptions.ConvergenceWarning")
QUICK = {"n_chains": 2, "maxiter": 40}
COEF = np.r_[2.0, -2.0, np.zeros(23)]


def study(seed=0):
    """The noise has standard deviation 0.5, the groups' effects 1, and the intercept is 10."""
    rng = np.random.default_rng(seed)
    g = np.arange(80) // 4
    x = rng.normal(size=(80, 25))
    return x, 10 + x @ COEF + rng.normal(size=20)[g] + 0.5 * rng.normal(size=80), g


@pytest.fixture(scope="module")
def fitted():
    return HDMixedRegressor(**QUICK).fit(*study())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hdlmm.exceptions.HDLMMWarning")
@parametrize_with_checks([HDMixedRegressor(n_chains=2, maxiter=10)])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_it_recovers_the_truth_and_predicts_for_new_subjects(fitted):
    # These bounds are about four standard errors: 0.5 / √60 for a slope, 1 / √20 for the intercept.
    assert_allclose(fitted.coef_, COEF, atol=0.26)
    assert fitted.intercept_ == pytest.approx(10, abs=0.9)
    assert list(np.flatnonzero(fitted.probabilities_ > 0.9)) == [0, 1]
    x, y, _ = study(1)
    assert fitted.score(x, y) > 0.75  # The truth explains 8 / 9.25 of the variance.
    assert_allclose(pickle.loads(pickle.dumps(fitted)).predict(x), fitted.predict(x))


def test_it_predicts_as_the_model_does_for_new_and_for_known_groups(fitted):
    x, y, g = study()
    model = HDMixedLM(y, np.c_[np.ones(80), x], g, keep=[])
    average = model.fit_averaged(**QUICK)
    new, labels = study(1)[0][:3], [7, 0, 99]
    exog = np.c_[np.ones(3), new]
    assert_allclose(fitted.predict(new), average.predict(exog))
    assert_allclose(fitted.predict(new, labels), average.predict(exog, True, groups=labels))
    assert list(fitted.predict(new, labels) == fitted.predict(new)) == [False, False, True]


@pytest.mark.slow
def test_groups_reach_each_fold_with_and_without_routing():
    x, y, g = study()
    folds = GroupKFold(2)

    def pipeline():
        return make_pipeline(StandardScaler(), HDMixedRegressor(**QUICK))

    expected = []
    for train, test in folds.split(x, y, g):
        scaler = StandardScaler().fit(x[train])
        own = HDMixedRegressor(**QUICK).fit(scaler.transform(x[train]), y[train], g[train])
        assert own.result_.model.n_groups == 10
        expected.append(own.score(scaler.transform(x[test]), y[test]))
    params = {"hdmixedregressor__groups": g}
    assert_allclose(cross_val_score(pipeline(), x, y, groups=g, cv=folds, params=params), expected)
    with config_context(enable_metadata_routing=True):
        assert_allclose(cross_val_score(pipeline(), x, y, cv=folds, params={"groups": g}), expected)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_constant_columns_are_dropped_without_a_word(fitted, form):
    x, y, g = study()
    padded = HDMixedRegressor(**QUICK).fit(form(np.c_[np.zeros(80), x, np.full(80, 3)]), y, g)
    assert_allclose(padded.coef_, np.r_[0, fitted.coef_, 0])
    assert_allclose(padded.probabilities_, np.r_[0, fitted.probabilities_, 0])
    assert_allclose(padded.predict(form(np.c_[np.ones(80), x, np.ones(80)])), fitted.predict(x))


def test_a_frame_keeps_its_names_and_is_matched_by_position():
    x, y, g = study()
    frame = pd.DataFrame(x, np.arange(80)[::-1]).add_prefix("g").rename(columns={"g0": "Intercept"})
    own = HDMixedRegressor(keep=["g5", -1], **QUICK).fit(frame, pd.Series(y), pd.Series(g))
    assert list(own.result_.params.index[1:]) == list(frame.columns)
    assert list(np.flatnonzero(np.isnan(own.probabilities_))) == [5, 24]
    assert_allclose(own.coef_, COEF, atol=0.26)


def test_with_nothing_to_screen_it_is_least_squares():
    x, y, _ = study()
    own = HDMixedRegressor(keep=[0, 1]).fit(x[:, :2], y)
    expected = np.linalg.lstsq(np.c_[np.ones(80), x[:, :2]], y, rcond=None)[0]
    assert_allclose([own.intercept_, *own.coef_], expected)
    assert_allclose(HDMixedRegressor().fit(np.ones((80, 2)), y).predict(x[:, :2]), y.mean())


def test_a_constant_response_is_predicted():
    x, _, g = study()
    own = HDMixedRegressor().fit(x, np.full(80, 3), g)
    assert_allclose(own.predict(x, g), 3)
    assert own.result_ is None


@pytest.mark.filterwarnings("ignore::hdlmm.exceptions.HDLMMWarning")
@pytest.mark.parametrize("p", [1, 5])
def test_a_perfect_fit_is_found(p):
    x = study()[0][:, :p]
    own = HDMixedRegressor(**QUICK).fit(x, 1 + 2 * x[:, 0])
    assert_allclose([own.intercept_, *own.coef_], [1, 2, 0, 0, 0, 0][: p + 1], atol=0.01)


@pytest.mark.filterwarnings("ignore::hdlmm.exceptions.HDLMMWarning")
@pytest.mark.parametrize("n", [2, 3, 4, 6])
@pytest.mark.parametrize("p", [1, 25])
def test_very_few_rows_give_finite_predictions(n, p):
    x, y, _ = study()
    own = HDMixedRegressor(n_chains=2, maxiter=10).fit(x[:n, :p], y[:n], np.arange(n) // 2)
    assert np.isfinite(own.predict(x[:, :p])).all()


def test_too_few_rows_give_their_mean_with_a_warning():
    x, y, _ = study()
    with pytest.warns(InputWarning, match="3 rows are too few"):
        assert_allclose(HDMixedRegressor().fit(x[:3], y[:3]).predict(x), y[:3].mean())


def test_a_response_that_the_groups_reproduce_is_still_refused():
    x, y, g = study()
    with pytest.raises(ValueError, match="constant within groups"):
        HDMixedRegressor().fit(x, y[::4][g], g)


def test_bad_groups_and_unknown_kept_columns_are_refused_in_words():
    x, y, g = study()
    with pytest.raises(ValueError, match="one label for each row"):
        HDMixedRegressor().fit(x, y, g[1:])
    with pytest.raises(ValueError, match="missing labels"):
        HDMixedRegressor().fit(x, y, np.where(g, g, np.nan))
    with pytest.raises(ValueError, match="keep has 'age'"):
        HDMixedRegressor(keep=["age"]).fit(x, y)
