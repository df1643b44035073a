"""What a rolling estimate sees of a simulated history, and which doubts its fits inherit."""

import numpy as np
import pandas as pd
import pytest

import sweepfarm
from sweepfarm.report._units import units_of
from sweepfarm.studies._internal import estimate_job
from sweepfarm.studies._sources.kinds import SOURCES

pytestmark = pytest.mark.filterwarnings("ignore::sweepfarm.SweepfarmWarning")
DAYS = pd.bdate_range("2020-01-06", periods=400)
CLOSES = 50 * np.exp(np.cumsum(0.01 * np.random.default_rng(1).standard_normal(len(DAYS))))
START, END = (str(DAYS[at].date()) for at in (130, 350))


@pytest.fixture
def history(tmp_path):
    def write(**columns):
        pd.DataFrame({"date": DAYS, **columns}).to_csv(tmp_path / "prices.csv", index=False)
        return str(tmp_path / "prices.csv")

    return write


def rolled(path, study, **fixed):
    inputs = {"prices": {"from": "prices", "window": 100, "every": 100}}
    stage = {"study": study, "inputs": inputs, "fixed": fixed}
    job = {"data": {"prices": {"prices": path}}, "stages": {"fit": stage}}
    return sweepfarm.run(job, workers=0, progress=False)["fit"]


def test_windows_are_laid_from_the_start_and_none_is_cut(history, cli, tmp_path):
    flags = f"--model garch --window 100 --every 50 --start {START} --end {END} --workers 0"
    ended = cli("estimate", history(close=CLOSES), *flags.split(), "--store", tmp_path / "s.zarr")
    assert ended.status == 0, ended.err
    fits = sweepfarm.open_results(tmp_path / "s.zarr")["fit"]
    assert list(fits.date.values) == list(DAYS[[229, 279, 329]])
    assert (fits.returns_used == 99).all()
    assert not any("window-cut" in each for each in fits.doubts.values)


def test_a_store_of_cut_windows_is_not_mixed_with_whole_ones(history, cli, tmp_path):
    path, store = history(close=CLOSES), tmp_path / "s.zarr"
    job = estimate_job({"prices": [path]}, "garch", {"pattern": True}, {}, window=100, every=150)
    job["stages"]["fit"]["fixed"]["start"] = START
    sweepfarm.run(job, store=store, workers=0, progress=False)
    flags = f"--model garch --window 100 --every 150 --start {START} --workers 0"
    ended = cli("estimate", path, *flags.split(), "--store", store)
    assert (ended.status, "start" in ended.err) == (2, True)


def test_a_job_that_cuts_its_own_windows_is_doubted(history):
    fits = rolled(
        history(close=CLOSES), "historical-volatility", start=DAYS[20], end=END, window=20
    )
    assert list(fits.doubts.values) == ["window-cut", "", "", "window-cut"]


@pytest.mark.parametrize("study", ["estimate", "historical-volatility"])
def test_only_the_window_with_a_split_inherits_its_doubt(history, study):
    path = history(close=CLOSES / np.where(np.arange(len(DAYS)) < 250, 1, 2))
    fits = rolled(path, study, **({"model": "garch"} if study == "estimate" else {}))
    assert ["split" in each for each in fits.doubts.values] == [False, False, True, False]


def test_returns_and_their_prices_give_one_estimate(history):
    by_price = rolled(history(close=CLOSES), "historical-volatility")
    gross = np.r_[np.nan, CLOSES[1:] / CLOSES[:-1]]
    by_return = rolled(history(gross_return=gross), "historical-volatility")
    np.testing.assert_allclose(by_return.historical, by_price.historical)
    assert list(by_return.date.values) == list(by_price.date.values)


def test_bars_reach_a_job_only_when_asked_for(history, tmp_path):
    def load(**entry):
        return SOURCES["prices"](entry, tmp_path)()

    digests = load(prices=history(close=CLOSES)).catalogue.digest
    path = history(high=CLOSES + 1, low=CLOSES - 1, close=CLOSES)
    assert (load(prices=path).catalogue.digest == digests).all()
    bars = load(prices=path, bars=True, start=START).data
    assert (len(bars), list(bars)) == (270, ["date", "open", "high", "low", "close"])


def test_a_mean_per_step_is_not_labelled_per_year():
    assert units_of("mu", {"mu", "omega", "alpha", "beta"}) == ""
    assert units_of("slow_time_scale_days", set()) == "trading days"
