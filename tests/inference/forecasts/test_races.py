"""The statistics of a panel, on a Dataset made by hand, with no store behind it."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from sweepfarm import InputError
from sweepfarm.inference._internal import Panel, errors_by_class, race, spread_shares


@pytest.fixture
def forecasts():
    """Eight dates of three calls worth 10: "near" is 0.1 too dear, and "far" is 1 too cheap."""
    dates = pd.bdate_range("2024-01-02", periods=9)
    quote = xr.DataArray(np.ones((8, 3)), dims=("date", "quote"), coords={"date": dates[1:]})
    error = xr.DataArray([0.1, -1.0], coords={"model": ["near", "far"]})
    market = {"market_price": 10, "market_vol": 0.2, "bid": 9.5, "ask": 10.5, "forward": 100}
    return xr.Dataset(
        {
            **{name: value * quote for name, value in market.items()},
            "strike": quote * [95, 100, 105],
            "tau": 0.1 * quote,
            "is_call": quote,
            "model_price": 10 * quote + error,
            "model_vol": 0.2 * quote + error / 100,
            "hedge_error": quote * error,
            "fit_date": ("date", dates[:-1]),
            "days_ahead": ("date", np.ones(8)),
        }
    )


def figures(statistics):
    return {name: values for columns, _ in statistics for name, values in columns.items()}


def test_the_nearer_model_wins(forecasts):
    found = figures(race(Panel(forecasts), "price"))
    assert found["best"] == "near"
    assert found["price_rmse"] == pytest.approx([0.1, 1.0])
    assert found["vol_rmse"] == pytest.approx([0.001, 0.01])


def test_errors_by_class_and_side(forecasts):
    panel = Panel(forecasts)
    found = figures(errors_by_class(panel, [30], [1.0]))
    assert found["count"].tolist() == [[0, 0, 0], [16, 8, 24], [16, 8, 24]]
    assert found["overall_relative_error"] == pytest.approx([0.01, -0.1])
    assert figures(spread_shares(panel, "near"))["below_bid"].tolist() == [0, 1]
    with pytest.raises(InputError, match="Did you mean 'near'"):
        figures(spread_shares(panel, "neer"))


def test_gaps_and_quotes_that_a_model_lacks_are_counted_out(forecasts):
    forecasts["days_ahead"][3] = 9
    forecasts["model_vol"][{"date": 0, "quote": 0, "model": 1}] = np.nan
    assert Panel(forecasts, dates_failed=2).accounts == {
        "dates_used": 7,
        "dates_failed": 2,
        "dates_after_gaps": 1,
        "quotes_used": 20,
        "quotes_left_out": 1,
    }
