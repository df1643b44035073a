"""Every released store format has a fixture here, which every later version must open whole.

`write_fixture` is the recipe. Run it once for a new format, and never again for an old one.
"""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sweepfarm
from sweepfarm.farm import read_status

FIXTURES = sorted(Path(__file__).parent.glob("store-format-*.zip"))
DAYS = pd.to_datetime(["2020-01-06", "2020-01-07", "2020-01-08"])
PANEL = pd.DataFrame({"date": DAYS.repeat([1, 2, 3]), "x": [1.0, 2, 3, 4, 5, 6]})
STUDIES = """
def daily(data, date, name, weights):
    if name == "bad" and date.day == 7:
        raise ValueError("as planned")
    total = data["x"].sum() * weights[1]
    sides = ("side", [total, -total], {"side": ["up", "down"]})
    return {"total": total, "rows": data["x"].to_numpy(), "text": name, "day": date, "sides": sides}

def noisy(rng, before, a):
    return {"x": before.total * a + rng.random()}

def gathered(draws):
    return {"largest": draws.x.max()}
"""


def job(panel=PANEL):
    studies = {"__name__": "__main__"}
    exec(compile(STUDIES, "studies.py", "exec"), studies)
    stages = {
        "daily": {
            "inputs": {"data": "panel"},
            "fixed": {"weights": np.array([0, 2])},
            "over": {"name": ["good", "bad"]},
        },
        "noisy": {
            "inputs": {"before": {"from": "daily", "lag": 1}},
            "over": {"case": {"cases": {"one": {"a": 1}, "ten": {"a": 10}}}},
            "replicates": 2,
        },
        "gathered": {"inputs": {"draws": {"from": "noisy", "across": ["replicate"]}}},
    }
    stages = {name: keys | {"study": studies[name]} for name, keys in stages.items()}
    return {"seed": 1, "data": {"panel": panel}, "stages": stages}


def write_fixture(store, version):
    os.chdir("/")
    sweepfarm.run(job(PANEL[PANEL.date != DAYS[1]]), store, workers=0)
    sweepfarm.run(job(), store, workers=0)  # It grows in the middle.
    record = store / "sweepfarm/run.json"
    anonymous = {"host": "localhost", "machine": "localhost"}
    record.write_text(json.dumps(json.loads(record.read_text()) | anonymous))
    shutil.make_archive(Path(__file__).with_name(f"store-format-{version}"), "zip", store)


@pytest.fixture(params=FIXTURES, ids=lambda path: path.stem)
def released(request, store):
    shutil.unpack_archive(request.param, store)
    return store


def test_there_is_a_fixture_for_every_format():
    from sweepfarm.farm._storage.store import FORMAT

    assert [path.stem for path in FIXTURES] == [f"store-format-{n + 1}" for n in range(FORMAT)]


def test_a_released_store_opens_whole(released):
    results = sweepfarm.open_results(released).compute()
    daily = results["daily"]
    assert list(daily.date.values) == list(DAYS.values)
    np.testing.assert_array_equal(daily.total, [[2, 2], [10, np.nan], [30, 30]])
    np.testing.assert_array_equal(daily.rows[1, 0], [2, 3, np.nan])
    np.testing.assert_array_equal(daily.sides.sel(side="down"), -daily.total)
    np.testing.assert_array_equal(daily.day[:, 0], daily.date)
    assert daily.text[0].values.tolist() == ["good", "bad"]
    assert daily.failure_message[1, 1] == "ValueError: as planned"
    assert "in daily" in daily.failure_traceback[1, 1].item()
    noisy = results["noisy"].to_dataset().sel(name="good")
    np.testing.assert_array_equal(np.floor(noisy.x[..., 0]), [[2, 20], [10, 100]])
    np.testing.assert_array_equal(noisy.a, [1, 10])
    np.testing.assert_array_equal(results["gathered"].largest[:, 0], noisy.x.max("replicate"))
    assert [stage.failed for stage in read_status(released).stages.values()] == [1, 4, 0]
    plain = xr.open_zarr(released, group="daily", consolidated=False).sortby("date")
    np.testing.assert_array_equal(plain.total, daily.total)


def test_a_released_store_reruns_with_the_same_draws_and_grows(released):
    for name, stage in job()["stages"].items():
        assert sweepfarm.rerun(released, stage=name, study=stage["study"], workers=0).matches
    longer = job(pd.concat([PANEL, pd.DataFrame({"date": [pd.Timestamp("2020-01-09")], "x": 7.0})]))
    with pytest.warns(sweepfarm.SweepfarmWarning, match="as planned"):
        grown = sweepfarm.run(longer, released, workers=0, accept_code=True)
    np.testing.assert_array_equal(grown["daily"].total[:, 0], [2, 10, 30, 14])
