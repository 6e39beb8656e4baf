"""A quick fit of each kind that needs no test tools: python -m tests.smoke."""

import pickle

import hdlmm


def main():
    data = hdlmm.datasets.simulate("clustered", p=160, b=1).data
    model = hdlmm.hdmixedlm("y ~ . + x8 * x9 + (1 | g)", data)
    for options in ({}, {"estimator": "gls", "reml": True}, {"estimator": "lasso", "n_jobs": 2}):
        result = pickle.loads(pickle.dumps(model.fit(**options)))
        assert result.pvalues["x1"] < 0.001 < result.pvalues["x20"]
        assert "x1" in str(result.summary())
        assert result.predict(data, random_effects=True).corr(data.y) > 0.9
    assert model.fit_averaged(n_chains=2).probabilities["x1"] > 0.9
    visits = data.assign(visit=data.groupby("g").cumcount())
    small = hdlmm.hdmixedlm("y ~ x1", visits, groups="g", unstructured="visit").fit(use_t=True)
    assert small.error_covariance.shape == (6, 6)
    table = hdlmm.hdmixedlm("~ y + (1 | g)", data).fit_many(data.filter(like="x"), moderate=True)
    assert table.query("response == 'x1' and term == 'y'").pvalue.item() < 0.001
    print("The quick fits agree with the truth.")


if __name__ == "__main__":
    main()
