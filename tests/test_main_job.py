import numpy as np
import pytest
import xarray as xr

import sweepfarm
from sweepfarm import open_results


def test_the_spx_panel_is_fitted_and_can_be_rerun_from_its_store(cli, shared, tmp_path):
    files = sorted((shared / "data/options/spx-2019").glob("*.csv.gz"))
    store = tmp_path / "spx.zarr"
    ended = cli("calibrate", *files, "--store", store, "--workers", 2)
    assert ended.status == 0
    assert "2019-05-27, 2019-07-04" in ended.err
    fit = open_results(store)["fit"].to_dataset().compute()
    assert fit.sizes["date"] == 56
    assert (fit.converged == 1).all()
    first = fit.sel(date="2019-04-25")
    expected = {
        "v0": 0.0149,
        "kappa": 4.49,
        "theta": 0.0364,
        "xi": 1.31,
        "rho": -0.683,
        "rmse": 0.0039,
    }
    assert {name: first[name].item() for name in expected} == pytest.approx(expected, rel=0.02)
    np.testing.assert_allclose(
        np.sqrt(((fit.model_vol - fit.market_vol) ** 2).mean("quote")), fit.rmse
    )
    assert sweepfarm.rerun(store, workers=0).matches
    assert cli("rerun", store, "--where", "date=2019-05-06", "--workers", 0).status == 0


def test_thin_days_without_bid_or_ask_need_no_flags(cli, shared, tmp_path):
    file = shared / "data/options/spx-2011-2013-closes.csv.gz"
    assert cli("calibrate", file, "--store", tmp_path / "thin.zarr", "--workers", 0).status == 0
    fit = open_results(tmp_path / "thin.zarr")["fit"]
    assert fit.sizes["date"] == 659
    assert np.median(fit.rmse) < 0.01


def test_a_simulated_market_gives_the_same_bits_on_any_workers_and_its_true_parameters():
    job = {
        "data": {"market": {"simulated_quotes": {"days": 12}}},
        "stages": {
            "fit": {"study": "calibrate", "inputs": {"quotes": "market"}},
            "recovery": {"study": "recovery", "inputs": {"quotes": "market", "fit": "fit"}},
        },
    }
    here, *others = (sweepfarm.run(job, workers=workers) for workers in (0, 1, 2))
    for other in others:
        xr.testing.assert_identical(here, other)
    np.testing.assert_allclose(here["recovery"].recovered, here["recovery"].true, rtol=0.1)
