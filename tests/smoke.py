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
    print("The quick fits agree with the truth.")


if __name__ == "__main__":
    main()
