"""What a fit advises for many small effects is sound where there are many."""

import numpy as np
import pandas as pd
import pytest

from hdlmm import hdmixedglm, hdmixedlm

pytestmark = pytest.mark.filterwarnings("ignore::hdlmm.exceptions.HDLMMWarning")

N_IN_MODULE = 50
EFFECT = 0.1


def module(seed, p=2000):
    """Each gene of one module, whose correlations are 0.5, has the same small effect."""
    rng = np.random.default_rng(seed)
    g = np.arange(80) // 4
    genes = rng.normal(size=(80, p))
    genes[:, :N_IN_MODULE] = (genes[:, :N_IN_MODULE] + rng.normal(size=(80, 1))) / np.sqrt(2)
    signal = EFFECT * genes[:, :N_IN_MODULE].sum(axis=1)
    y = signal + 0.5 * rng.normal(size=20)[g] + rng.normal(size=80)
    return pd.DataFrame({"y": y, "g": g}), pd.DataFrame(genes).add_prefix("x")


def advice(result):
    return result.diagnostics().table.message["sparsity"]


def test_a_linear_model_is_sent_to_the_average_and_told_what_a_sets_effect_includes():
    data, genes = module(0, p=100)
    message = advice(hdmixedlm("y ~ . + (1 | g)", data, features=genes).fit(estimator="gls"))
    assert "many small effects, use model.fit_averaged()" in message
    assert "effect includes those of correlated columns" in message


def test_events_are_not_sent_to_an_average_that_refuses_them():
    data, genes = module(0, p=100)
    data["y"] = np.arange(80) % 2
    result = hdmixedglm("y ~ . + (1 | g)", data, features=genes, family="binomial").fit()
    assert "group_test" in advice(result)
    assert "fit_averaged" not in advice(result) + str(result.summary())


@pytest.mark.slow
def test_the_advised_average_does_not_credit_a_set_with_its_whole_module():
    covered = []
    for seed in range(5):
        data, genes = module(seed, p=500)
        model = hdmixedlm("y ~ . + (1 | g)", data, features=genes)
        average = model.fit_averaged(n_chains=2, maxiter=90)  # Full chains take minutes in all.
        for found in average.signal_sets().itertuples():
            # Any value from one member's effect to the sum of all its members' counts as right.
            total = EFFECT * sum(int(name[1:]) < N_IN_MODULE for name in found.members)
            covered.append(found.ci_lower <= total and found.ci_upper >= min(total, EFFECT))
    # No gene stands out from the rest of its module, so finding no set is right too.
    assert sum(covered) >= 0.8 * len(covered)
