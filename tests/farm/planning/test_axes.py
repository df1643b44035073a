"""Axes of any objects, cases, and how their labels grow."""

import datetime as dt
import enum
import functools
import itertools
import os
import statistics
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sweepfarm
from sweepfarm import InputError
from sweepfarm.farm._packed_job import pack_job, unpack_job
from sweepfarm.farm._planning.plan import check_job
from sweepfarm.farm._planning.reconcile import Consent
from sweepfarm.farm._storage.store import Store
from sweepfarm.models import Heston
from sweepfarm.studies._library import library

HESTON = Heston(v0=0.04, kappa=2.0, theta=0.05, xi=0.6, rho=-0.7)
NEARLY = Heston(v0=0.04, kappa=2.0000000001, theta=0.05, xi=0.6, rho=-0.7)


class Side(enum.Enum):
    CALL = 1
    PUT = 2


class Order(enum.IntEnum):
    FIRST = 1
    SECOND = 2


class Scaler:
    def __init__(self, k):
        self._k = k

    def __call__(self, x):
        return self._k * x


def times(k):
    def scaled(x):
        return k * x

    return scaled


def sweep(study, over, **options):
    return sweepfarm.sweep(study, over, **{"workers": 0, "progress": False, **options})


def draw(rng, x):
    return rng.random()


def echo(x):
    return {"seen": repr(x)}


def apply(f):
    return f(3)


def stored(store):
    return sweepfarm.open_results(store)["sweep"]


def test_objects_have_readable_labels_and_arrive_as_they_are(store):
    values = {
        "None": None,
        "2.0": 2.0,
        "auto": "auto",
        "2020-01-02": dt.date(2020, 1, 2),
        "True": True,
        "(1, 'a')": (1, "a"),
        "Side.PUT": Side.PUT,
        "Heston": Heston,
        "exp": np.exp,
        "{'lags': [1, 2]}": {"lags": [1, 2]},
        "Heston(v0=0.04, kappa=2.0, theta=0.05, xi=0.6, rho=-0.7)": HESTON,
    }
    result = sweep(echo, {"x": list(values.values())}, store=store)
    for label, value in values.items():
        assert result.seen.sel(x=label) == repr(value)
    assert sweepfarm.rerun(store, study=echo, workers=0).matches
    assert sweepfarm.rerun(store, study=echo, where={"x": (1, "a")}, workers=0).matches


def test_different_values_never_share_a_label():
    functions = [lambda x: x + 1, lambda x: x + 2, times(2), times(3), Scaler(4), Scaler(5)]
    functions.append(functools.partial(pow, 3))
    result = sweep(apply, {"f": functions})
    assert result.value.values.tolist() == [4, 5, 6, 9, 12, 15, 27]
    assert result.value.sel(f="lambda x: x + 2") == 5
    assert result.value.sel(f="pow(3)") == 27
    assert result.value.sel(f="scaled(k=3)") == 9
    laws = [stats.t(5), stats.chi2(5), stats.norm(scale=2), stats.norm]
    labels = sweep(lambda law: law.mean(), {"law": laws}).law.values.tolist()
    assert labels == ["t(5)", "chi2(5)", "norm(scale=2)", "norm"]
    alike = [HESTON, NEARLY, None, "None", 2, "2", np.mean, statistics.mean, 2**70, 2**70 + 1]
    assert len(set(sweep(echo, {"x": alike}).x.values)) == len(alike)
    with pytest.raises(InputError, match="twice"):
        sweep(echo, {"x": [None, (1, 2), (1.0, 2.0)]})


def test_seeds_follow_values_through_order_and_growth(store):
    numbers = sweep(draw, {"x": [2.0, 0.5, -3]}, store=store)
    values = [None, 0.5, 2, times(2), -3, HESTON, times(3)]
    sweep(draw, {"x": values[:4]}, store=store)
    grown = sweep(draw, {"x": values}, store=store).value.values
    assert grown.tolist() == sweep(draw, {"x": values[::-1]}).value.values[::-1].tolist()
    assert grown[[2, 1, 4]].tolist() == numbers.value.values.tolist()
    assert len(set(grown)) == stored(store).sizes["x"] == len(values)
    assert sweep(draw, {"x": [0.5]}, store=store).value.item() == grown[1]


@pytest.mark.parametrize(
    ("values", "drawn"),
    [
        ([-3], 698352921),
        ([0.1], 393077137),
        ([100, 1e3], 498853935),
        ([1e300], 712126129),
        ([np.inf], 196652754),
        (["é"], 748234356),
        ([True], 840322598),
        ([Order.FIRST], 840322598),
        ([dt.date(2020, 1, 2)], 994045233),
        ([pd.Timestamp("2020-01-02 10:00")], 141739495),
        ([pd.Timestamp("2020-01-02 10:00", tz="Asia/Tokyo")], 720658340),
        ({"start": -1, "stop": 0.3, "num": 7}, 814477172),
        ({"cases": {"calm": {"y": 1}}}, 149993079),
    ],
)
def test_released_axes_keep_their_streams(values, drawn):
    """The numbers are those that the releases draw. Each is the same among other types."""
    assert sweep(lambda rng, **_: rng.integers(10**9), {"x": values}).value[-1] == drawn
    if isinstance(values, list):
        assert sweep(lambda rng, x: rng.integers(10**9), {"x": [None, *values]}).value[-1] == drawn


def test_members_that_are_numbers_keep_the_streams_of_numbers():
    assert sweep(draw, {"x": Order}).equals(sweep(draw, {"x": [1, 2]}))
    assert sweep(echo, {"x": Order}).seen.sel(x=2) == repr(Order.SECOND)


def test_labels_and_seeds_are_the_same_in_another_process(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "from sweepfarm.farm._planning.designs import build_axis\n"
        "class Plain:\n    def __init__(self): self.names = {'a', 'b', 'c'}\n"
        "print(build_axis('x', [lambda x: x, Plain(), frozenset('abc'), Plain], 0).to_arrays())"
    )
    outputs = {
        subprocess.check_output([sys.executable, script], env=os.environ | {"PYTHONHASHSEED": seed})
        for seed in "12"
    }
    assert len(outputs) == 1


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (times([2]), times([5])),
        (Scaler(2), Scaler(5)),
        (np.mean, statistics.mean),
        ("None", None),
        ([1, 2], np.array([1, 2])),
    ],
)
def test_another_object_behind_a_stored_label_is_refused(store, first, second):
    def study(x):
        return {"value": repr(x(np.ones(1, int)) if callable(x) else x)}

    for _ in range(2):
        sweep(study, {"x": [first]}, store=store)
    with pytest.raises(InputError, match="different study"):
        sweep(study, {"x": [second]}, store=store)
    assert (
        sweep(study, {"x": [second]}, store=store, recompute=True).value == study(second)["value"]
    )


def test_objects_that_have_been_used_are_the_same_objects(store):
    class Grid:
        def __init__(self, size):
            self.size = size

        @functools.cached_property
        def points(self):
            return np.arange(self.size)

    def study(rng, grid, law):
        return grid.points.sum() + law.rvs(random_state=rng)

    over = {"grid": [Grid(2), Grid(3)], "law": [stats.t(5), stats.norm()]}
    first = sweep(study, over, store=store)
    assert first.equals(sweep(study, over, store=store))
    assert first.equals(sweep(study, over))


def test_rerun_asks_for_what_it_cannot_import(store):
    functions = [times(2), times(3)]
    sweep(apply, {"f": functions}, store=store)
    with pytest.raises(InputError, match=r"where=\{'f': values\}"):
        sweepfarm.rerun(store, study=apply, workers=0)
    assert sweepfarm.rerun(store, study=apply, where={"f": functions}, workers=0).matches


def test_objects_reach_workers_and_later_stages(client):
    def later(first, f):
        return f(first.value) + first.f(1)

    stages = {
        "first": {"study": apply, "over": {"f": [times(2), Scaler(3), lambda x: -x]}},
        "later": {"study": later, "inputs": {"first": "first"}},
    }
    result = sweepfarm.run({"stages": stages}, client=client, progress=False)
    assert result["later"].value.values.tolist() == [14, 30, 2]


def test_a_cell_cannot_alter_the_next_ones_value():
    result = sweep(lambda x: x.append(0) or len(x), {"x": [[1], [1, 2]]}, replicates=2)
    assert result.value.values.tolist() == [[2, 2], [3, 3]]


def test_a_batch_study_gets_an_array_of_objects():
    batch = sweepfarm.study(batch=True)(lambda x: np.array([len(each) for each in x]))
    assert sweep(batch, {"x": [(1, 2), (3, 4), (5,)]}).value.values.tolist() == [2, 2, 1]


def test_cases_keep_their_cells_when_reordered_or_added_to(store):
    def study(rng, n, model, cap=None):
        return {"draw": rng.random(), "seen": repr((n, model.kappa, cap))}

    cases = [{"n": 1, "model": HESTON}, {"n": 2, "model": NEARLY, "cap": 2.5}]
    first = sweep(study, cases, store=store)
    assert first.seen.values.tolist() == ["(1, 2.0, None)", "(2, 2.0000000001, 2.5)"]
    frame = pd.DataFrame([{"cap": 1.0, "n": 3, "model": HESTON}, *cases[::-1]])
    for result in (sweep(study, frame, store=store), sweep(study, frame)):
        assert result.draw.values[[2, 1]].tolist() == first.draw.values.tolist()
        assert result.n.values.tolist() == [3, 2, 1]
    assert stored(store).sizes["case"] == 3
    assert sweepfarm.rerun(store, study=study, where={"case": cases[0]}, workers=0).matches


def test_an_index_of_names_labels_the_cases(store):
    frame = pd.DataFrame({"x": [1, 2]}, ["calm", "wild"])
    assert sweep(lambda x: x, frame, store=store).value.sel(case="wild") == 2
    with pytest.raises(InputError, match="differs at case calm"):
        sweep(lambda x: x, frame.replace(1, 5), store=store)


def test_a_job_file_with_cases_and_a_condition_suits_every_command(tmp_path, store, cli):
    (tmp_path / "case_study.py").write_text("def total(a, b, c): return a + sum(b) + len(c)")
    job = tmp_path / "job.toml"
    job.write_text(
        '[stages.s]\nstudy = "case_study:total"\nwhere = "a > 1 or c != \'xyz\'"\n'
        'over = { case = [{a = 1, b = [2]}, {a = 2, b = [3, 4]}], c = ["xyz", [0]] }'
    )
    ended = cli("run", job, "--store", store, "--workers", 0)
    assert (ended.status, "left out" in ended.out) == (0, True)
    ended = cli("rerun", store, "--where", "case=a=2, b=[3, 4]", "--workers", 0)
    assert (ended.status, "all 2 recomputed" in ended.out) == (0, True)
    assert cli("export", store, "--output", tmp_path / "s.csv").status == 0
    rows = pd.read_csv(tmp_path / "s.csv").set_index(["case", "c"])
    assert rows.value["a=2, b=[3, 4]", "[0]"] == 10
    assert rows.status.tolist() == ["left out", "done", "done", "done"]

    plan = check_job(job, None, library()).plan
    token, files = pack_job(plan, Consent(), fail_fast=False)
    for key, data in files.items():
        Store(store).folder.write(key, data)
    submitted = unpack_job(Store(store), token, library())[0].plan.stages["s"]
    assert submitted.axes["c"].labels().given() == ["xyz", [0]]
    assert submitted.left_out.tolist() == [[True, False], [False, False]]


@pytest.mark.parametrize(
    ("cases", "message"),
    [
        ([{"x": 1}, {"x": 1.0}], "twice"),
        ([{"x": 1}, {}], "same parameters"),
        ([{"x": 1, "y": 2}], "unknown parameter"),
        (pd.DataFrame({"x": []}), "no cases"),
        ([], "at least one case"),
        ([1, 2], "a list of tables"),
    ],
)
def test_mistaken_cases_are_refused(cases, message):
    with pytest.raises(InputError, match=message):
        sweep(echo, cases)


@pytest.mark.parametrize(
    ("lists", "size"),
    [
        ([np.linspace(0, 1, 11), np.linspace(-1, 1, 21)], 21),
        ([np.arange(-1, 1.05, 0.1), np.linspace(0, 2, 21), [0.3]], 31),
        ([np.arange(100, 100.2005, 0.001), np.linspace(100, 100.3, 301)], 301),
        ([np.geomspace(1e-3, 1, 10), np.geomspace(1e-6, 1e3, 28)], 28),
        ([[1.0], [1.0, np.nextafter(1, 2)], [1 + 1e-13]], 3),
        ([[0.0, 1.0], [1e-20, 1.0]], 3),
    ],
)
def test_only_labels_that_differ_by_rounding_are_merged(store, lists, size):
    for values in lists:
        result = sweep(lambda x: x, {"x": values}, store=store)
        np.testing.assert_allclose(result.value, values, rtol=1e-13, atol=1e-15)
    assert stored(store).sizes["x"] == size


@pytest.mark.parametrize(
    ("lists", "seen"),
    [
        ([[100, 200, 1e3]], "100 200 1000"),
        ([[1.0, 2.0, 3]], "1.0 2.0 3"),
        ([[10, np.inf]], "10 inf"),
        ([[0, 0.5]], "0.0 0.5"),
        ([[1, 2], [1e3], [1, 5]], "1 5"),
        ([[1, 2], [0.5], [7, 2]], "7 2"),
        ([[1, 2], [3.0, 4.0]], "3.0 4.0"),
        ([[1.0], [2, 4], [3.0]], "3.0"),
    ],
)
def test_whole_numbers_and_floats_keep_their_types(store, lists, seen):
    for values in lists:
        result = sweep(echo, {"x": values}, store=store)
    assert " ".join(result.seen.values) == seen
    assert sweepfarm.rerun(store, study=echo, workers=0).matches


def test_a_whole_number_is_one_cell_whichever_type_it_is_given_in(store):
    sweep(echo, {"x": [1.0]}, store=store)
    assert sweep(echo, {"x": [1, 2]}, store=store).seen.values.tolist() == ["1.0", "2"]


@pytest.mark.parametrize(
    "over",
    [
        {"x": {"start": 0, "stop": 1, "num": 400_000_000}, "y": [1, 2]},
        {"x": {"start": 0, "stop": 1e300, "step": 1e-300}},
        {"x": range(10**30)},
        {"x": itertools.repeat(0)},
        {"x": np.broadcast_to(0.0, 10**8), "y": tuple(range(10))},
        {"point": {"sobol": 2**24, "bounds": {f"x{k}": [0, 1] for k in range(20_000)}}},
        {"point": {"saltelli": 2**28, "bounds": {"x": [0, 1]}}},
    ],
)
def test_a_grid_past_the_limit_is_refused(over):
    with pytest.raises(InputError, match="the limit of"):
        sweep(lambda x, y=0: 0, over)


def test_an_axis_that_would_not_fit_in_memory_is_refused(monkeypatch):
    monkeypatch.setattr("sweepfarm._core.checks._memory", lambda: 2 * 10**9)
    with pytest.raises(InputError, match=r"10 GB, more than the limit of 2\.0 GB"):
        sweep(echo, {"x": {"start": 0, "stop": 1, "num": 400_000_000}})


@pytest.mark.parametrize("dates", [[dt.date(1500, 1, 1)], np.array(["2500"], "datetime64[D]")])
def test_dates_that_a_store_cannot_hold_are_refused(dates):
    with pytest.raises(InputError, match="between 1678 and 2261"):
        sweep(echo, {"x": dates})


def test_one_float_leaves_the_cells_of_a_growing_axis_of_sizes_whole(store):
    for sizes in ([100, 200], [100, 200, 1e3], [100, 200, 500, 1000]):
        result = sweep(lambda rng, n: len(rng.random(n)), {"n": sizes}, store=store)
        assert result.value.values.tolist() == result.n.values.tolist() == sizes
    assert stored(store).n.dtype == np.int64
