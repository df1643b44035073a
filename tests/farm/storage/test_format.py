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

def varied(n, cap, side="call"):
    table = pd.DataFrame({"beta": [1.0, np.nan], "venue": side}, ["SPX", "NDX"][:: 1 - n % 2 * 2])
    return {"N": n or 0.5, "table": table, "inner": {"path": [1.0] * n + [np.nan], "cap": cap}}
"""


def study_named(name):
    studies = {"__name__": "__main__", "np": np, "pd": pd}
    exec(compile(STUDIES, "studies.py", "exec"), studies)
    return studies[name]


def added_by_format_2(**more):
    """Forms, names that differ in case, objects, a condition, and an axis that came later."""
    over = {"n": [0, 1, 2], "cap": [None, 2.0]} | more
    return {"varied": {"study": study_named("varied"), "over": over, "where": "n < 2"}}


def job(panel=PANEL):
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
    stages = {name: keys | {"study": study_named(name)} for name, keys in stages.items()}
    return {"seed": 1, "data": {"panel": panel}, "stages": stages}


def write_fixture(store, version):
    os.chdir("/")
    for more in ({}, {"side": ["put", "call"]}):
        sweepfarm.run({"stages": added_by_format_2(**more)}, store, workers=0)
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
    assert [stage.failed for stage in read_status(released).stages.values()][-3:] == [1, 4, 0]
    plain = xr.open_zarr(released, group="daily", consolidated=False).sortby("date")
    np.testing.assert_array_equal(plain.total, daily.total)


def test_a_released_store_reruns_with_the_same_draws_and_grows(released):
    for name, stage in job()["stages"].items():
        assert sweepfarm.rerun(released, stage=name, study=stage["study"], workers=0).matches
    longer = job(pd.concat([PANEL, pd.DataFrame({"date": [pd.Timestamp("2020-01-09")], "x": 7.0})]))
    with pytest.warns(sweepfarm.SweepfarmWarning, match="as planned"):
        grown = sweepfarm.run(longer, released, workers=0, accept_code=True)
    np.testing.assert_array_equal(grown["daily"].total[:, 0], [2, 10, 30, 14])


def received_from(store, stages, name):
    """The cells of a stage, as a new stage that reads it is given them."""
    cells = []
    reader = {"study": lambda cell: cells.append(cell) or 0, "inputs": {"cell": name}}
    sweepfarm.run(
        stages | {"stages": stages["stages"] | {"reader": reader}},
        store,
        workers=0,
        accept_code=True,
    )
    return cells


def test_format_2_hands_on_its_cells_as_they_were_returned(store):
    shutil.unpack_archive(FIXTURES[1], store)
    before = sweepfarm.open_results(store)["varied"].to_dataset().load()
    assert before.status.sel(side="put").values.tolist() == [[1, 1], [1, 1], [3, 3]]
    cells = received_from(store, {"stages": added_by_format_2(side=["put", "call"])}, "varied")
    assert len(cells) == 8
    for cell in cells:
        sent = study_named("varied")(cell.n, cell.cap, cell.side)
        pd.testing.assert_frame_equal(cell.table, sent["table"])
        assert repr((cell.N, cell.inner)) == repr((sent["N"], sent["inner"]))


def test_format_1_is_migrated_by_a_run_and_its_cells_keep_their_order(store, contents):
    def daily(data, date, name, weights):
        return {"sides": ("side", [0, 1, 2], {"side": ["flat", "down", "up"]})}

    def number():
        return json.loads((store / "zarr.json").read_text())["attributes"]["sweepfarm_format"]

    shutil.unpack_archive(FIXTURES[0], store)
    before = contents(store)
    sweepfarm.open_results(store).load()
    assert (contents(store), number()) == (before, 1)
    stage = job()["stages"]["daily"] | {"study": daily, "over": {"name": ["good", "new"]}}
    cells = received_from(store, job() | {"stages": {"daily": stage}}, "daily")
    assert {(cell.name, *cell.sides.side.values) for cell in cells} == {
        ("good", "up", "down"),
        ("new", "flat", "down", "up"),
    }
    assert number() == 2  # Which the releases of format 1 refuse.


def test_an_addition_that_this_release_lacks_is_refused_by_name(store):
    shutil.unpack_archive(FIXTURES[-1], store)
    root = json.loads((store / "zarr.json").read_text())
    root["attributes"]["sweepfarm_needs"] = ["holograms"]
    (store / "zarr.json").write_text(json.dumps(root))
    with pytest.raises(sweepfarm.InputError, match=r"holds holograms.* Upgrade"):
        sweepfarm.open_results(store)
