import numpy as np
import pytest

from sweepfarm import InputError
from sweepfarm.estimators import simulate_history
from sweepfarm.market import simulate_market, simulate_quotes
from sweepfarm.models import Heston, simulate_paths, simulate_prices

MODEL = Heston(v0=0.04, kappa=2.0, theta=0.05, xi=0.6, rho=-0.7)


@pytest.mark.parametrize("size", [{"paths": 10**11}, {"substeps": 10**12}, {"paths": 10**400}])
def test_paths_that_could_not_be_held_are_refused(size):
    with pytest.raises(InputError, match=r"GB, more than the limit.*fewer paths"):
        simulate_paths(MODEL, np.arange(253) / 252, seed=0, **size)


def test_prices_that_would_never_finish_are_refused():
    with pytest.raises(InputError, match="steps, more than the limit"):
        simulate_prices(MODEL, 100, 1.0, spot=100, seed=0, paths=10**12)


@pytest.mark.parametrize(
    ("simulate", "size"),
    [
        (simulate_history, {"bars": 10**12, "bars_per_day": 28_800}),
        (simulate_history, {"bars": 10**400}),
        (simulate_history, {"substeps": 10**10}),
        (simulate_quotes, {"days": 10**10}),
        (simulate_quotes, {"strikes": 10**9}),
        (simulate_market, {"days": 10**30}),
        (simulate_market, {"history_days": 10**12}),
        (simulate_market, {"expiries": 10**6, "strikes": 10**6}),
    ],
)
def test_days_that_could_not_be_held_are_refused(simulate, size):
    with pytest.raises(InputError, match=r"GB, more than the limit.*fewer"):
        simulate(**size)
