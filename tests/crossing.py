"""One study, the models that can be fitted to it, and the forms in which users may pass it.

A new kind of model or of input joins ``test_crossing.py`` by one line in ``MODELS`` or ``FORMS``.
"""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import polars
from scipy.special import expit

from hdlmm import Features, hdmixedglm, hdmixedlm

from .studies import relatives

N_ROWS, N_MARKERS = 160, 36
EFFECT = 2.0
MARKERS = [f"m{j}" for j in range(N_MARKERS)]


@dataclass(frozen=True)
class Inputs:
    """``data.row`` numbers the samples, and ``names`` are what the markers are called now."""

    data: pd.DataFrame
    features: object
    kinship: pd.DataFrame
    names: list = field(default_factory=MARKERS.copy)


def study():
    """m0 and m1 matter, m2 is a near copy of m0, and m3 is an exact copy of m1.

    The last twelve markers differ between two populations.
    """
    rng = np.random.default_rng(0)
    samples, g = [f"s{i}" for i in range(N_ROWS)], np.arange(N_ROWS) // 5
    x = rng.binomial(2, 0.4, (N_ROWS, N_MARKERS)).astype(float)
    x[:, 2] = np.where(rng.random(N_ROWS) < 0.03, x[:, 2], x[:, 0])
    x[:, 3] = x[:, 1]
    x[:, 24:] = rng.binomial(2, np.where(g % 2, 0.15, 0.7)[:, None], (N_ROWS, 12))
    data = pd.DataFrame({"row": range(N_ROWS), "g": [f"g{k}" for k in g]}, samples)
    data["batch"] = rng.integers(10, size=N_ROWS)
    data["t"] = np.arange(N_ROWS) % 5
    data["age"] = rng.normal(50, 10, N_ROWS)
    data["sex"] = rng.choice(["F", "M"], N_ROWS)
    data["w"] = rng.uniform(0.5, 2, N_ROWS)
    shared = rng.normal(0, 0.8, 32)[g] + rng.normal(0, 0.5, 10)[data.batch]
    mean = 1.5 * (x[:, 0] - x[:, 1]) + 0.03 * (data.age - 50) + shared
    for suffix in ("", "2"):
        data[f"y{suffix}"] = mean + rng.normal(size=N_ROWS)
        data[f"case{suffix}"] = rng.binomial(1, expit(1.5 * mean))
    data["depth"] = rng.uniform(5, 50, N_ROWS)
    for suffix in ("", "2"):
        eta = 0.6 * mean + rng.normal(0, 0.4, N_ROWS)
        data[f"count{suffix}"] = rng.poisson(data.depth * np.exp(eta))
    data["yes"] = rng.binomial(20, expit(eta))
    groups = data.g.unique()
    kinship = pd.DataFrame(relatives(32, rng), groups, groups)
    return Inputs(data, pd.DataFrame(x, samples, MARKERS), kinship)


def planted(effect):
    """The same design, where m7 alone has this effect, and every mean is far from zero."""
    rng, inputs = np.random.default_rng(1), study()
    data = inputs.data
    groups = pd.factorize(data.g)[0]
    features = inputs.features.assign(m7=rng.normal(size=N_ROWS))
    eta = effect * features.m7 + rng.normal(0, 0.4, 32)[groups]
    data = data.assign(
        y=20 + eta + rng.normal(size=N_ROWS) / np.sqrt(data.w),
        case=rng.binomial(1, expit(eta - 0.8)),
        count=rng.poisson(data.depth * np.exp(eta - 1)),
        yes=rng.binomial(20, expit(eta - 1)),
    )
    return replace(inputs, data=data, features=features)


@dataclass(frozen=True)
class Model:
    right: str = ". + age + (1 | g)"
    building: dict = field(default_factory=dict)
    fitting: dict = field(default_factory=lambda: {"estimator": "gls"})
    response: str = "y"
    create: object = hdmixedlm

    def build(self, inputs, response=None, right=None, **more):
        options = {"features": inputs.features} | self.building | more
        if "kinship" in options:
            options["kinship"] = inputs.kinship
        formula = f"{response or self.response} ~ {right or self.right}"
        return self.create(formula, inputs.data, **options)


def counts(right, **building):
    return Model(right, {"family": "negative_binomial"} | building, {}, "count", hdmixedglm)


MODELS = {
    "ridge": Model(fitting={}),
    "gls": Model(),
    "lasso": Model(fitting={"estimator": "lasso"}),
    "crossed, by REML and t": Model(
        ". + age + (1 | g) + (1 | batch)", fitting={"estimator": "gls", "reml": True, "use_t": True}
    ),
    "kinship": Model(building={"kinship": True}),
    "weights and AR(1)": Model(building={"weights": "w", "ar1": "t"}),
    "variance by sex": Model(building={"variance": "~ sex"}),
    "unstructured": Model(building={"unstructured": "t"}),
    "kinship with a slope": Model(". + age + (1 + t | g)", {"kinship": True}),
    "kinship and varying errors": Model(
        building={"kinship": True, "unstructured": "t", "variance": "~ sex"}
    ),
    "robust": Model(fitting={"estimator": "gls", "cov_type": "cluster"}),
    "hidden factors": Model(fitting={"estimator": "gls", "hidden_factors": 1}),
    "interactions": Model(". * sex + age + (1 | g)"),
    "logistic": Model(fitting={}, response="case", create=hdmixedglm),
    "trials": Model(fitting={}, response="cbind(yes, 20 - yes)", create=hdmixedglm),
    "Poisson": counts(". + age + offset(log(depth)) + (1 | g)", family="poisson"),
    "negative binomial": counts(". + age + (1 | g) + (1 | batch)", exposure="depth"),
    "counts with kinship": counts(". + age + (1 | g)", exposure="depth", kinship=True),
}


def shuffled(inputs):
    """Each table is in an order of its own."""
    data, features = (
        table.sample(frac=1, random_state=seed)
        for seed, table in enumerate([inputs.data, inputs.features])
    )
    return replace(inputs, data=data, features=features, kinship=inputs.kinship.iloc[::-1, ::-1])


def numbered(inputs):
    """Samples and groups are numbered from 1, as text in the features."""
    numbers = dict(zip(inputs.kinship.index, range(32, 0, -1), strict=True))
    samples = pd.Index(np.arange(N_ROWS) + 1, name="IID")
    return Inputs(
        inputs.data.assign(g=inputs.data.g.map(numbers)).set_axis(samples).sort_values("age"),
        inputs.features.set_axis(samples.astype(str)),
        inputs.kinship.rename(index=numbers, columns=numbers),
    )


def renamed(inputs):
    names = [f"{j % 3}:{j}" if j % 2 else f"HLA-{j} (b)" for j in range(N_MARKERS)]
    return replace(inputs, features=inputs.features.set_axis(names, axis=1), names=names)


def rescaled(inputs):
    features = inputs.features * np.geomspace(1e-3, 1e3, N_MARKERS)
    return replace(inputs, data=inputs.data.assign(age=365 * inputs.data.age), features=features)


def unlabelled(container):
    """The data has been sorted, and the features follow it by position."""

    def form(inputs):
        data = inputs.data.reset_index(drop=True).sort_values("age")
        return replace(inputs, data=data, features=container(inputs.features.to_numpy()[data.row]))

    return form


def described(values):
    return Features(values, pd.DataFrame({"chromosome": np.arange(N_MARKERS) // 12}, MARKERS))


FORMS = {
    "shuffled": shuffled,
    "numbered": numbered,
    "renamed": renamed,
    "rescaled": rescaled,
    "array": unlabelled(described),
    "polars": unlabelled(lambda x: polars.DataFrame(x, MARKERS, orient="row")),
}
