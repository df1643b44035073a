from dataclasses import replace

import pytest

from sweepfarm import estimators
from sweepfarm._core import Doubt


@pytest.mark.filterwarnings("ignore::sweepfarm.SweepfarmWarning")
@pytest.mark.parametrize("name", ["exp_ou", "two_scale_exp_ou", "garch", "arch", "heston"])
def test_a_fit_inherits_the_doubts_of_its_returns(name):
    doubt = Doubt("split", "The price halves.")
    returns = estimators.prepare_returns(estimators.simulate_history(seed=1), step="30min")[:1500]
    options = {"length": 2000, "seed": 1} if name == "heston" else {}
    assert (
        doubt
        in getattr(estimators, f"fit_{name}")(replace(returns, doubts=(doubt,)), **options).doubts
    )
