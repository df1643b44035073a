"""Plots are checked by what they put on their Axes. The notebooks draw the papers' figures."""

import matplotlib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot
from matplotlib.figure import Figure

import sweepfarm
from sweepfarm import InputError, report


def words(ax):
    ax = np.ravel(ax)[0]
    return " ".join([*(each.get_text() for each in ax.figure.texts), ax.get_title("left")])


def bars(ax):
    """The ends of each vertical interval."""
    return np.array([each[:, 1] for each in ax.collections[0].get_segments() if len(each)])


def test_parameters_are_drawn_with_their_errors(demo):
    fit = sweepfarm.open_results(demo)["fit"].compute()
    axes = report.plot_parameters(demo)
    assert [ax.get_ylabel() for ax in axes[:2]] == [
        "volatility √v0\n(% a year)",
        "kappa (per year)",
    ]
    np.testing.assert_array_equal(axes[1].lines[0].get_ydata(), fit.kappa)
    np.testing.assert_allclose(bars(axes[1])[:, 1], fit.kappa + 1.959964 * fit.kappa_se)
    recovered = report.plot_parameters(demo, "kappa", stage="recovery")
    assert recovered.lines[1].get_ydata().tolist() == [2] * 4


def test_a_store_a_tree_and_a_dataset_give_one_plot_on_the_given_axes(demo):
    tree, before = sweepfarm.open_results(demo), dict(matplotlib.rcParams)
    drawn = []
    for results in (demo, str(demo), tree, tree["fit"], tree["fit"].to_dataset()):
        ax = Figure().add_subplot()
        assert report.plot_parameters(results, ax=ax) is ax
        drawn.append(ax.lines[0].get_ydata())
    assert np.ptp(drawn, axis=0).max() == 0
    assert dict(matplotlib.rcParams) == before
    assert not pyplot.get_fignums()
    with pytest.raises(InputError, match="has 2 panels"):
        report.plot_parameters(tree, ["v0", "xi"], ax=ax)


def test_smiles_show_the_chosen_day_from_bid_to_ask(demo):
    day = sweepfarm.open_results(demo)["fit"].to_dataset().sel(date="2023-01-03").compute()
    nearest = day.isel(quote=(day.tau == day.tau.min()).values).sortby("strike")
    axes = report.plot_smiles(demo, where={"date": "2023-01-03"})
    np.testing.assert_allclose(bars(axes[0]).T, [100 * nearest.bid_vol, 100 * nearest.ask_vol])
    np.testing.assert_allclose(axes[0].lines[1].get_ydata(), 100 * nearest.model_vol)
    assert "date = 2023-01-03" in words(axes)
    assert "date = 2023-01-05" in words(report.plot_smiles(demo, expiries=1))


def test_a_fit_to_a_window_of_days_is_still_one_line(run):
    stage = {"study": "fast-scale", "inputs": {"quotes": {"from": "market", "window": 3}}}
    data = {"market": {"simulated_quotes": {"days": 3}}}
    ax = report.plot_smiles(run({"data": data, "stages": {"line": stage}}, None), against="lmmr")
    x, y = ax.lines[1].get_data()
    assert np.corrcoef(x, y)[0, 1] < -0.9999


def test_residuals_are_the_fit_less_the_market(demo):
    fit = sweepfarm.open_results(demo)["fit"].to_dataset()
    ax = report.plot_residuals(fit.assign(model_vol=fit.market_vol + 0.01))
    np.testing.assert_allclose(ax.collections[0].get_array().compressed(), 1)


def test_a_bootstrap_is_drawn_around_its_fit(demo):
    ax = report.plot_distribution(demo, "rho")
    assert ax.patches[0].get_data().values.sum() == 39
    assert ax.lines[0].get_xdata()[0] == sweepfarm.open_results(demo)["fit"].rho.values[0]


def test_sobol_bars_are_sorted(demo):
    total = sweepfarm.open_results(demo)["sobol"].total.to_series().sort_values(ascending=False)
    ax = report.plot_sobol(demo)
    assert [each.get_text() for each in ax.get_yticklabels()] == list(total.index)
    assert [bar.get_width() for bar in ax.containers[1]] == list(total)


def test_bias_and_rmse_have_a_colour_for_a_second_axis_and_count_failures(noisy):
    expected = report.summarise(noisy, "x", truth="mu")
    bias, rmse = report.plot_bias(noisy, "x", truth="mu")
    np.testing.assert_allclose(bias.lines[0].get_ydata(), expected.bias.sel(sd=0.5))
    np.testing.assert_allclose(rmse.lines[1].get_ydata(), expected.rmse.sel(sd=2))
    assert "Of 600 cells, 20 failed" in words(bias)
    assert "90 of 100 replicates" in words(report.plot_distribution(noisy, "x", where={"mu": 2}))


def test_a_surface_averages_replicates(noisy):
    ax = report.plot_surface(noisy, "x", x="mu", y="sd")
    means = report.summarise(noisy, "x")["mean"].transpose("sd", "mu")
    np.testing.assert_allclose(ax.collections[0].get_array(), means)


def test_a_partial_store_shows_what_is_done_and_counts_the_rest(unfinished):
    ax = report.plot_output(unfinished)
    assert np.isnan(ax.lines[0].get_ydata()).tolist() == [False, False, True, True]
    assert "40 not computed" in words(ax)
    assert len(report.plot(unfinished)) == 2
    with pytest.raises(InputError, match="Of 80 cells, 80 not computed"):
        report.plot_output(unfinished, stage="second")


def test_a_slice_is_taken_where_the_output_has_values(run):
    stage = {
        "study": "estimate",
        "inputs": {"prices": "history"},
        "over": {"curves": [0, 1]},
        "fixed": {"method": "variogram"},
    }
    data = {"history": {"simulated_prices": {"bars": 1400}}}
    results = run({"data": data, "stages": {"fit": stage}}, None)
    stored = results["fit"].to_dataset().sel(curves=1)
    ax = report.plot_volatility(results)
    assert "curves = 1" in words(ax)
    np.testing.assert_allclose(ax.lines[1].get_ydata(), 100 * stored.volatility)
    for plot, name in ((report.plot_variogram, "variogram"), (report.plot_spectrum, "spectrum")):
        for drawn in (plot(results, where={"curves": 1}), plot(results, ax=Figure().add_subplot())):
            np.testing.assert_array_equal(drawn.lines[1].get_ydata(), stored[f"{name}_fit"])


def test_a_model_gains_nothing_by_failing_on_a_hard_day():
    labels = {"date": pd.date_range("2020", periods=3), "model": ["quitter", "steady", "broken"]}
    errors = xr.DataArray([[2, 1, np.nan], [2, 1, np.nan], [np.nan, 50, np.nan]], labels)
    ax = report.plot_race(errors.to_dataset(name="loss"), "loss")
    assert [each.get_text() for each in ax.get_yticklabels()] == ["steady", "quitter", "broken"]
    assert [each.get_text() for each in ax.texts] == ["1", "2", "no value"]
    assert "Left out: 1" in words(ax)


def test_a_long_axis_is_thinned_and_says_so():
    ax = report.plot_output(xr.Dataset({"y": ("step", np.arange(10**6) * 2.0)}))
    x, y = ax.lines[0].get_data()
    assert (len(x), x[-1]) == (4000, 10**6 - 1)
    np.testing.assert_array_equal(y, 2 * x)
    assert "4,000 of the 1,000,000" in words(ax)


def test_the_wrong_stage_says_what_is_needed(noisy):
    with pytest.raises(InputError, match="a fit to option quotes; but stage 'draws' has x, gappy"):
        report.plot_smiles(noisy)
    with pytest.raises(InputError, match="not DataFrame"):
        report.plot(pd.DataFrame())


def test_no_panel_is_drawn_for_the_parameters_of_models_that_are_left_off():
    def fit(model, day):
        return {f"p{model}": float(day), f"p{model}_se": 0.1}

    results = sweepfarm.sweep(fit, over={"model": range(8), "day": range(9)}, workers=0)
    axes = report.plot_parameters(results)
    assert "6 of the 8" in words(axes)
    assert len(axes) == 6
    assert all(any(np.isfinite(line.get_ydata()).any() for line in ax.lines) for ax in axes)
