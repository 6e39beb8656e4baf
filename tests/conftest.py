import numpy as np
import pytest
from hypothesis import settings

from hdlmm import hdmixedlm

from .studies import grouped_frame

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=20)
settings.load_profile("seeded")


@pytest.fixture
def frame():
    return grouped_frame()


@pytest.fixture
def result(frame):
    return hdmixedlm("y ~ .", frame, groups="g", keep=["diet"]).fit()


@pytest.fixture
def rng():
    return np.random.default_rng(0)
