"""No look-ahead: times of day and zones, against pandas' own comparison of time stamps."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest

import sweepfarm
from sweepfarm import InputError, SweepfarmWarning
from sweepfarm.farm._storage.stage import load_stages
from sweepfarm.farm._storage.store import Store

NEW_YORK = "America/New_York"


def sweep(study, dates, source, **options):
    return sweepfarm.sweep(
        study, {"date": dates}, inputs={"p": source}, workers=0, progress=False, **options
    )


def hourly(start="2020-01-01", zone=None, hours=120):
    index = pd.date_range(start, periods=hours, freq="h", tz=zone)
    return pd.Series(np.arange(float(hours)), index)


def ends(p):
    values = p if isinstance(p, pd.Series) else p["price"]
    return {"first": values.iloc[0], "last": values.iloc[-1]}


@pytest.mark.parametrize(
    ("start", "zone", "cells_zone", "as_frame"),
    [
        ("2020-01-01", None, None, False),
        ("2020-01-01", None, None, True),
        ("2020-03-05", NEW_YORK, NEW_YORK, False),
        ("2020-10-29", NEW_YORK, "Asia/Tokyo", True),
        ("2020-10-22", "Europe/London", "UTC", False),
    ],
)
@pytest.mark.parametrize(
    "keys", [{"window": "all"}, {"window": 2}, {"rows": 30}, {"window": 1, "lag": 1}]
)
def test_a_cell_sees_the_rows_up_to_its_time(start, zone, cells_zone, as_frame, keys):
    prices = hourly(start, zone)
    moments = prices.index[60:108].union(prices.index[60:108] + pd.Timedelta("30min"))
    data = prices.rename_axis("date").reset_index(name="price") if as_frame else prices
    dates = moments.tz_convert(cells_zone) if zone else moments
    result = sweep(ends, dates, {"from": data, **keys})
    for at, moment in enumerate(moments):
        seen = prices[prices.index <= moment]
        if "lag" in keys:
            seen = seen[seen.index.date < moment.date()]
        if isinstance(days := keys.get("window"), int):
            seen = seen[seen.index.date >= sorted(set(seen.index.date))[-days]]
        seen = seen.iloc[-keys.get("rows", 0) :]
        assert (result["first"][at], result["last"][at]) == (seen.iloc[0], seen.iloc[-1])


@pytest.mark.parametrize(
    ("dates", "zone", "last"),
    [
        ([pd.Timestamp("2020-01-02")], NEW_YORK, [47]),
        (["2020-01-02", "2020-01-02T10:00"], None, [47, 34]),
        ([pd.Timestamp("2020-01-02", tz=NEW_YORK)], NEW_YORK, [24]),
        (["2020-01-01T20:00-05:00", "2020-01-02T03:00+01:00"], NEW_YORK, [20, 21]),
        ([dt.datetime(2020, 1, 2, 10)], "UTC", [34]),
    ],
)
def test_a_plain_date_is_a_whole_day_and_any_other_a_moment(dates, zone, last):
    assert sweep(ends, dates, hourly(zone=zone))["last"].values.tolist() == last


@pytest.mark.parametrize("zone", [None, NEW_YORK])
@pytest.mark.parametrize("hour", [10, 20])
def test_a_time_of_day_is_warned_of_its_own_daily_close_and_never_sees_the_next(zone, hour):
    closes = pd.Series([1.0, 2.0, 3.0], pd.date_range("2020-01-01", periods=3, tz=zone))
    dates = [pd.Timestamp(2020, 1, 2, hour, tz=NEW_YORK)]
    with pytest.warns(SweepfarmWarning, match="dates but no times.*lag = 1"):
        assert sweep(ends, dates, closes)["last"] == 2
    assert sweep(ends, dates, {"from": closes, "lag": 1})["last"] == 1
    stamped = closes.shift(16, "h").tz_localize(None).tz_localize(NEW_YORK)
    assert sweep(ends, dates, stamped)["last"] == (2 if hour > 16 else 1)


@pytest.mark.parametrize("zone", [NEW_YORK, "Asia/Tokyo"])
def test_daily_rows_in_a_zone_may_be_their_own_axis(zone):
    closes = pd.Series([1.0, 2.0, 3.0], pd.date_range("2020-03-07", periods=3, tz=zone))
    assert sweep(ends, closes.index, closes)["last"].values.tolist() == [1, 2, 3]


def test_dates_under_another_name_are_said_to_see_everything(capsys):
    over = {"asof": [dt.date(2020, 1, 2)]}
    sweepfarm.sweep(lambda p, asof: len(p), over, inputs={"p": hourly()}, workers=0)
    assert "seen whole at every asof" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("dates", "zone"),
    [
        (["2020-01-02T10:00"], NEW_YORK),
        (["2020-01-02T10:00Z"], None),
        (["2020-01-02T10:00Z", "2020-01-03"], "UTC"),
    ],
)
def test_times_that_cannot_be_compared_are_refused(dates, zone):
    with pytest.raises(InputError, match="time zone"):
        sweep(ends, dates, hourly(zone=zone))


def test_a_date_among_cases_is_refused_beside_dated_data():
    cases = [{"date": pd.Timestamp("2020-01-02"), "k": 1}]
    with pytest.raises(InputError, match="column of cases"):
        sweepfarm.sweep(lambda p, date, k: 0, cases, inputs={"p": hourly()}, workers=0)


def test_a_lagged_stage_is_never_one_that_saw_later_data():
    def later(before, p, date):
        return {"gap": p.iloc[-1] - before["last"]}

    dates = ["2020-01-02", "2020-01-02T10:00", "2020-01-02T12:00", "2020-01-03T01:00"]
    stages = {
        "a": {"study": ends, "inputs": {"p": "p"}, "over": {"date": dates}},
        "b": {"study": later, "inputs": {"before": {"from": "a", "lag": 1}, "p": "p"}},
    }
    result = sweepfarm.run({"data": {"p": hourly()}, "stages": stages}, workers=0, progress=False)
    assert result["b"].gap.values.tolist() == [2, 11, 2]


def test_the_study_gets_its_date_in_its_zone_and_reruns_with_it(store):
    def clock(date):
        return {"hour": date.hour, "zone": str(date.tz)}

    dates = pd.date_range("2020-03-07 20:00", periods=2, tz=NEW_YORK)
    result = sweepfarm.sweep(clock, {"date": dates}, store=store, workers=0)
    assert result.hour.values.tolist() == [20, 20]
    assert set(result.zone.values) == {NEW_YORK}
    assert sweepfarm.rerun(store, study=clock, where={"date": dates[0]}, workers=0).matches
    with pytest.raises(InputError, match="time zone differs"):
        sweepfarm.sweep(clock, {"date": dates.tz_convert("UTC")}, store=store, workers=0)


def test_later_rows_of_the_same_day_leave_a_cell_alone(store, contents):
    sweep(ends, ["2020-01-02T10:00"], hourly(hours=36), store=store)
    before = contents(store / "sweep")
    sweep(ends, ["2020-01-02T10:00"], hourly(), store=store)
    assert contents(store / "sweep") == before


def test_stored_cells_that_saw_whole_days_are_computed_again_or_named(store):
    days = ["2020-01-02", "2020-01-03"]
    sweep(ends, days, hourly(), store=store)
    # As a release stored them: labelled with times, and given whole days.
    stage = load_stages(Store(store))["sweep"]
    axis = stage.axes["date"]
    stage.axes["date"] = type(axis)("date", axis.values + np.timedelta64(10, "h"))
    stage.save()
    with pytest.warns(SweepfarmWarning, match="2020-01-03T10:00:00 that were given whole days"):
        assert sweep(ends, ["2020-01-02T10:00"], hourly(), store=store)["last"] == 34
    result = sweep(ends, [f"{day}T10:00" for day in days], hourly(), store=store)
    assert result["last"].values.tolist() == [34, 58]
