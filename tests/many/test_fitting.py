from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from hdlmm import hdmixedlm
from hdlmm._core.estimators import ridge
from hdlmm.exceptions import FailedResponseWarning, MissingDataWarning

from ..studies import arrays, warnings_of


def rows_of(table, response):
    rows = table[table.response == response].set_index("term").rename_axis(None)
    return rows.loc[:, "coef":"selected"]


@pytest.mark.parametrize(
    "options", [{}, {"estimator": "gls", "reml": True}, {"estimator": "lasso", "targets": [0, 9]}]
)
def test_the_table_equals_separate_fits(options, rng):
    study = arrays()
    responses = study.y[:, None] + rng.standard_normal((len(study.y), 2))
    table = study.model(keep=[9]).fit_many(responses, alpha=0.1, **options)
    for name, y in zip(["y1", "y2"], responses.T, strict=True):
        expected = replace(study, y=y).model(keep=[9]).fit(**options).summary_frame(0.1)
        pd.testing.assert_frame_equal(
            rows_of(table, name), expected.dropna(subset="coef"), rtol=1e-9
        )
    assert table.converged.all()


def test_the_design_is_decomposed_once(monkeypatch, rng):
    calls, thin_svd = [], ridge.thin_svd
    monkeypatch.setattr(ridge, "thin_svd", lambda *args: calls.append(1) or thin_svd(*args))
    study = arrays()
    study.model().fit_many(study.y[:, None] + rng.standard_normal((len(study.y), 5)))
    assert len(calls) == 1


def test_responses_are_aligned_and_each_loses_only_its_own_rows(frame):
    responses = pd.DataFrame({"whole": 2 * frame.y, "gappy": frame.y.where(frame.index > 15)})
    model = hdmixedlm("y ~ .", frame, "t", groups="g", subset=frame.t > 0)
    with pytest.warns(MissingDataWarning, match="'gappy'"):
        table = model.fit_many(responses[::-1], use_t=True)
    for name, column in responses.items():
        data = frame.assign(y=column)[frame.t > 0].dropna()
        expected = hdmixedlm("y ~ .", data, "t", groups="g").fit(use_t=True).summary_frame()
        pd.testing.assert_frame_equal(rows_of(table, name), expected, rtol=1e-9)


@pytest.mark.parametrize("n_jobs", [1, 2])
@pytest.mark.slow
def test_a_failed_response_is_reported_and_loses_no_other(frame, n_jobs):
    responses = {"flat": np.ones(120), "leak": 2 * frame.x1, "good": frame.y, "text": frame.diet}
    model = hdmixedlm("y ~ .", frame, "t", groups="g")
    with pytest.warns(FailedResponseWarning, match="3 responses"):
        table = model.fit_many(responses, n_jobs=n_jobs, use_t=True)
    errors = table.groupby("response", sort=False).error.first()
    assert list(errors.index) == list(responses)
    for error, reason in zip(errors, ["constant", "variance is zero", "", "numeric"], strict=True):
        assert reason in error
    assert (table.pvalue.isna() == (table.error != "")).all()
    pd.testing.assert_frame_equal(
        rows_of(table, "good"), model.fit(use_t=True).summary_frame(), rtol=1e-9
    )


def test_mistakes_that_concern_every_response_are_errors(frame):
    model = hdmixedlm("y ~ .", frame, groups="g")
    with pytest.raises(ValueError, match="'x1' are also covariates"):
        model.fit_many(frame[["y", "x1"]])
    with pytest.raises(ValueError, match="responses has 2 rows"):
        model.fit_many(np.ones((2, 120)))
    with pytest.raises(TypeError, match="Did you mean 'estimator'"):
        model.fit_many(frame[["y"]], estimater="gls")


@pytest.mark.filterwarnings("ignore::hdlmm.exceptions.HDLMMWarning")
@pytest.mark.parametrize("terms", ["diet", "diet * x1", "0 + diet", "x1 + diet + t"])
@pytest.mark.parametrize("absent", ["fat", "lean"])
def test_a_response_that_lacks_a_level_equals_its_separate_fit(frame, terms, absent):
    gappy, formula = frame.y.where(frame.diet != absent), f"y ~ {terms} + (1 | g)"
    table = rows_of(hdmixedlm(formula, frame).fit_many({"gappy": gappy}), "gappy")
    expected = hdmixedlm(formula, frame.assign(y=gappy)).fit().summary_frame()
    pd.testing.assert_frame_equal(table.dropna(subset="coef")[list(expected)], expected)


def test_a_coding_that_needs_the_absent_level_fails_that_response(frame):
    model = hdmixedlm("y ~ C(diet, Sum) + (1 | g)", frame)
    table = warnings_of(lambda: model.fit_many({"gappy": frame.y.where(frame.diet != "fat")}))[0]
    assert "lack a level" in table.error[0]


def test_each_kind_of_warning_comes_once_and_the_advice_to_use_t_is_one(frame, rng):
    responses = pd.DataFrame(np.outer(frame.x1, [0.3] * 60) + rng.standard_t(2, (120, 60)))
    model = hdmixedlm("y ~ x1 + x2 + (1 | g)", frame.assign(g=np.arange(120) // 12))
    messages = warnings_of(lambda: model.fit_many(responses.add_prefix("r")))[1]
    for kind in ("Fragile", "use_t=True", "estimated as zero"):
        assert sum(kind in message for message in messages) == 1
