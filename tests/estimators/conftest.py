import warnings

import numpy as np
import pytest

from sweepfarm import SweepfarmWarning
from sweepfarm.market import read_prices
from sweepfarm.models import ExpOU, simulate_paths


@pytest.fixture
def quiet():
    """For Monte Carlo loops, where the odd path rightly draws a warning."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SweepfarmWarning)
        yield


@pytest.fixture(scope="session")
def telemar():
    """Returns at Almeida and Dana's setting: 14 bars a day, and alpha 0.476 a day."""

    def returns(paths=1, *, rho=0.0, nu=0.32, bars=4291, seed=1):
        times = np.arange(bars + 1) / (252 * 14)
        model = ExpOU(0.432, 120.0, nu, rho)
        return simulate_paths(model, times, seed=seed, paths=paths).log_returns

    return returns


@pytest.fixture(scope="session")
def history(shared):
    return lambda name: read_prices(shared / "data" / "prices" / f"{name}.csv.gz")
