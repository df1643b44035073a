import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from sweepfarm import InputError
from sweepfarm.market import prepare_quotes, simulate_quotes
from sweepfarm.models import Heston


def test_the_simulated_market_is_priced_by_its_true_parameters():
    quotes = prepare_quotes(simulate_quotes(3, noise=0, rate=0.04))
    day = quotes[quotes.date == quotes.date.max()]
    model = Heston(**day.filter(like="true_").rename(columns=lambda name: name[5:]).iloc[0])
    terms = {"spot": day.spot, "rate": 0.04, "dividend": 0.01}
    assert_allclose(day.implied_vol, model.implied_vol(day.strike, day.tau, **terms), atol=1e-7)
    assert quotes.true_v0.nunique() == 3
    assert set(quotes.underlying) == {"SIMULATED"}


def test_the_simulated_market_is_seeded_and_grows():
    short, long = simulate_quotes(2, seed=5), simulate_quotes(3, seed=5)
    assert_frame_equal(short, long.iloc[: len(short)], check_exact=True)
    assert not short.equals(simulate_quotes(2, seed=6))
    with pytest.raises(InputError, match="days"):
        simulate_quotes(0)
