"""Data that differs from the store's only by rounding, as on another CPU, is the same data."""

import numpy as np
import pandas as pd
import pytest

from sweepfarm import InputError, rerun, sweep

DAYS = pd.bdate_range("2020-01-06", periods=4)
PANEL = pd.DataFrame(
    {
        "date": DAYS.repeat(4),
        "site": list("aabb") * 4,
        "x": np.arange(16) / 7,
        "tiny": 1e-20 / np.arange(1, 17),
        "stamp": 1.7e15 + np.arange(16),
        "wild": [1e30, np.inf, np.nan, *[0.3] * 13],
    }
)
ELSEWHERE = PANEL.assign(x=PANEL.x + 1e-14)
calls = []


def total(data, date):
    calls.append(date)
    return {"total": (data.x if isinstance(data, pd.DataFrame) else data).sum()}


def computed(store, data, keys=(), **options):
    calls.clear()
    sweep(total, inputs={"data": {"from": data, **dict(keys)}}, store=store, workers=0, **options)
    return sorted(set(calls))


def as_series(frame):
    return frame.x.set_axis(frame.date + pd.to_timedelta([9, 10, 11, 12] * (len(frame) // 4), "h"))


@pytest.mark.parametrize(
    ("form", "keys"),
    [(pd.DataFrame, {}), (pd.DataFrame, {"by": "site"}), (as_series, {"window": 2})],
)
def test_only_the_new_day_is_computed(store, capsys, form, keys):
    computed(store, form(PANEL[:12]), keys)
    assert computed(store, form(ELSEWHERE), keys) == [DAYS[-1]]
    assert "only by rounding" in capsys.readouterr().err
    assert computed(store, form(ELSEWHERE), keys) == []
    assert "only by rounding" not in capsys.readouterr().err
    assert computed(store, form(PANEL), keys) == []
    assert rerun(store, study=total, workers=0).matches


@pytest.mark.parametrize(
    ("column", "value"),
    [
        ("x", 9 / 7 + 1e-8),
        ("x", np.nan),
        ("x", np.inf),
        ("tiny", 1.0001e-21),
        ("stamp", 1.7e15 + 10),
        ("wild", 0.31),
        ("site", "b"),
        ("new", 0.0),
    ],
)
def test_a_change_among_the_rounding_is_named_alone(store, column, value):
    computed(store, PANEL)
    changed = ELSEWHERE.copy()
    changed.loc[9, column] = value
    with pytest.raises(InputError, match="different or missing on 2020-01-08\n"):
        computed(store, changed)
    assert computed(store, changed, recompute=True) == [DAYS[2]]


def test_a_window_that_gains_a_day_needs_no_consent(store):
    computed(store, PANEL[PANEL.date != DAYS[2]], {"window": "all"})
    assert computed(store, ELSEWHERE, {"window": "all"}) == list(DAYS[2:])
