from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from sweepfarm._core.errors import InputError
from sweepfarm.calibration import price_out_of_sample
from sweepfarm.market import simulate_market
from sweepfarm.models import BlackScholes, Garch, Heston

PHYSICAL = Heston(v0=0.01421, kappa=51.4, theta=0.01421, xi=0.722, rho=-0.5)


def days(count=1, **options):
    quotes = simulate_market(count, history_days=20, **options).quotes
    return [day.reset_index(drop=True) for _, day in quotes.groupby("date")]


def priced(model, day):
    return model.price(day.strike, day.tau, spot=day.spot, rate=day.rate, kind=day.kind)


def test_tomorrows_prices_and_hedge_by_hand():
    earlier, later = days(2)
    model = BlackScholes(0.13)
    found = price_out_of_sample(model, earlier, later)
    assert found.days_ahead == 1
    assert found.model_price == pytest.approx(priced(model, later))
    assert found.model_vol == pytest.approx(0.13)
    both = later.merge(earlier, "left", ["expiry", "strike"], suffixes=("", "_0"))
    rows = both.price_0.notna().to_numpy()
    assert np.array_equal(rows, ~np.isnan(found.hedge_error))
    both = both[rows]
    delta = model.greeks(both.strike, both.tau_0, spot=both.spot_0, rate=0.08).delta
    delta = delta * both.spot_0 / both.forward_0
    gain = both.price - both.price_0 * np.exp(0.08 / 365) - delta * (both.forward - both.forward_0)
    assert len(gain) >= 6
    assert found.hedge_error[rows] == pytest.approx(gain.to_numpy(), abs=1e-3)


def test_a_strike_quoted_as_a_put_the_day_before_is_still_hedged():
    earlier, later = days(2)
    parity = np.exp(-earlier.rate * earlier.tau) * (earlier.forward - earlier.strike)
    puts = earlier.assign(kind="put", price=earlier.price - parity)
    one, other = (price_out_of_sample(PHYSICAL, each, later) for each in (earlier, puts))
    assert other.hedge_error == pytest.approx(one.hedge_error, nan_ok=True)


def test_the_expected_variance_forecasts_and_hedges_better():
    panel, squares = days(120, noise=0, parameters={"rho": -0.8}), {"held": [], "expected": []}
    for earlier, later in pairwise(panel):
        physical = replace(PHYSICAL, v0=earlier.true_v0[0], rho=-0.8)
        for variance, kept in squares.items():
            found = price_out_of_sample(
                physical.risk_neutral(-15), earlier, later, variance=variance, physical=physical
            )
            errors = [found.model_price - found.market_price, found.hedge_error]
            kept.extend(np.square(errors).T)
    # The return explains ρ² of the variance's news.
    ratios = np.nanmean(squares["expected"], axis=0) / np.nanmean(squares["held"], axis=0)
    assert ratios[0] == pytest.approx(1 - 0.8**2, abs=0.15)
    assert ratios[1] < 0.85


def test_garch_prices_at_its_term_structure():
    earlier, later = days(2)
    model = Garch(2e-6, 0.08, 0.9, variance0=4e-5)
    periods = np.rint(252 * later.tau.to_numpy())
    variance = 1e-4 + (4e-5 - 1e-4) * (1 - 0.98**periods) / (0.02 * periods)
    found = price_out_of_sample(model, earlier, later)
    assert found.model_vol == pytest.approx(np.sqrt(252 * variance))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda a, b: price_out_of_sample(PHYSICAL, b, a), "not after"),
        (lambda a, b: price_out_of_sample("heston", a, b), "fit.model"),
        (lambda a, b: price_out_of_sample(PHYSICAL, a, b, variance="expect"), "expected"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call(*days(2))
