"""Axes of any objects, cases, and how their labels grow."""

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

import sweepfarm
from sweepfarm import InputError
from sweepfarm.models import Heston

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
    ("first", "second"), [(times(2), times(5)), (Scaler(2), Scaler(5)), ("None", None)]
)
def test_another_object_behind_a_stored_label_is_refused(store, first, second):
    def study(x):
        return x(1) if callable(x) else x is None

    for _ in range(2):
        sweep(study, {"x": [first]}, store=store)
    with pytest.raises(InputError, match="different study"):
        sweep(study, {"x": [second]}, store=store)
    assert sweep(study, {"x": [second]}, store=store, recompute=True).value == study(second)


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


def test_a_job_file_lists_cases_as_tables(tmp_path):
    (tmp_path / "case_study.py").write_text("def total(a, b): return a + sum(b)")
    (tmp_path / "job.toml").write_text(
        '[stages.s]\nstudy = "case_study:total"\nover = [{a = 1, b = [2]}, {a = 2, b = [3, 4]}]'
    )
    result = sweepfarm.run(tmp_path / "job.toml", workers=0, progress=False)["s"]
    assert result.value.sel(case="a=2, b=[3, 4]") == 9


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
        {"point": {"sobol": 2**28, "bounds": {"x": [0, 1], "y": [0, 1]}}},
        {"point": {"saltelli": 2**28, "bounds": {"x": [0, 1]}}},
    ],
)
def test_a_grid_past_the_limit_is_refused(over):
    with pytest.raises(InputError, match="the limit of"):
        sweep(lambda x, y=0: 0, over)
