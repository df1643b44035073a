import datetime as dt
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from scipy import stats

import sweepfarm
from sweepfarm import InputError, Output, SweepfarmWarning, open_results, sweep


def draw(rng, rho, n=3):
    return {"mean": rho + rng.standard_normal(), "path": rng.standard_normal(n)}


def test_axes_and_outputs_arrive_where_they_belong(store):
    def study(size, name, day, flag):
        assert (type(size), type(name), type(day), type(flag)) == (int, str, pd.Timestamp, bool)
        return {
            "number": size * day.day,
            "text": f"{name}é{size}",
            "flag_seen": flag,
            "next_day": day + pd.Timedelta(days=1),
            "root": complex(0, size),
            "curve": xr.DataArray([size, -size], coords={"side": ["up", "down"]}),
            "series": pd.Series([1.0, 2.0], pd.Index([0.5, 0.25], name="tau")),
        }

    days = [dt.date(2020, 1, 7), dt.date(2020, 1, 2)]
    over = {"size": [3, 1], "name": ["b", "a"], "day": days, "flag": [True, False]}
    result = sweep(study, over, store=store, workers=0)
    assert result.number.dims == ("size", "name", "day", "flag")
    assert list(result.name.values) == ["b", "a"]
    cell = result.sel(size=3, name="a", day="2020-01-07", flag=False)
    assert (cell.number, cell.text, cell.flag_seen, cell.root) == (21, "aé3", 0, 3j)
    assert cell.next_day == np.datetime64("2020-01-08")
    assert cell.curve.sel(side="down") == -3
    assert cell.series.sel(tau=0.25) == 2
    xr.testing.assert_identical(open_results(store)["sweep"].to_dataset().compute(), result)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        plain = xr.open_zarr(store, group="sweep", consolidated=False).compute()
        assert list(zarr.open_group(store, mode="r").group_keys()) == ["sweep"]
    for name in result.variables:
        np.testing.assert_array_equal(plain[name].values.tolist(), result[name].values.tolist())
    assert plain.status.attrs["flag_meanings"] == "pending done failed left_out"


def test_a_stage_without_axes_is_one_cell(store):
    result = sweep(lambda: {"x": 2, "text": "a", "v": np.arange(3)}, store=store, workers=0)
    assert (result.x, result.text, result.v.sum(), result.status) == (2, "a", 3, 1)
    assert open_results(store)["sweep"].v.sum().compute() == 3


def test_uneven_arrays_are_padded_and_uneven_labels_joined():
    @sweepfarm.study(outputs={"ramp": Output(dims=("step",))})
    def study(n):
        return {"ramp": np.arange(n), "named": ("k", [n, 2 * n], {"k": [n + 1, n]})}

    result = sweep(study, {"n": [2, 0, 3]}, workers=0)
    np.testing.assert_array_equal(result.ramp, [[0, 1, np.nan], [np.nan] * 3, [0, 1, 2]])
    assert list(result.k) == [0, 1, 2, 3, 4]
    np.testing.assert_array_equal(result.named.sel(n=2), [np.nan, np.nan, 4, 2, np.nan])


def test_a_cell_keeps_its_draws_in_any_grid():
    full = sweep(draw, {"rho": [0, -0.5, 1]}, replicates=100, seed=1, workers=0)
    alone = sweep(draw, {"replicate": [99], "rho": [1]}, seed=1, workers=0)
    np.testing.assert_array_equal(alone.path.squeeze(), full.path.sel(rho=1.0, replicate=99))
    other_seed = sweep(draw, {"rho": [0, -0.5, 1]}, replicates=100, seed=2, workers=0)
    assert len(np.unique([full.path, other_seed.path])) == 2 * full.path.size


def test_common_axes_share_their_draws():
    result = sweep(draw, {"rho": [0, 5]}, replicates=4, common=["rho"], workers=0)
    np.testing.assert_array_equal(result.path[0], result.path[1])
    assert len(np.unique(result.path[0])) == 12


def test_streams_of_neighbouring_cells_are_independent_normals():
    @sweepfarm.study(batch=True)
    def batched(rng, a):
        return {"z": rng.standard_normal(), "second": rng.standard_normal()}

    def single(rng, a):
        return {"z": rng.standard_normal(), "second": rng.spawn(1)[0].standard_normal()}

    for study in (batched, single):
        result = sweep(study, {"a": range(100)}, replicates=100, workers=0)
        z, second = result.z.values, result.second.values
        assert stats.kstest(z.ravel(), "norm").pvalue > 1e-3
        for x, y in [(z[1:], z[:-1]), (z[:, 1:], z[:, :-1]), (z, second), (np.triu(z, 1), z.T)]:
            assert abs(np.corrcoef(x.ravel(), y.ravel())[0, 1]) < 0.04


def test_a_batch_can_use_each_cells_own_generator_and_fails_cell_by_cell():
    @sweepfarm.study(batch=True)
    def batched(rng, rho):
        if (rho == 7).any():
            raise ValueError("seven")
        return {"mean": rho + np.array([each.standard_normal() for each in rng])}

    with pytest.warns(SweepfarmWarning, match="1 of 200 cells"):
        result = sweep(batched, {"rho": range(200)}, workers=0)
    single = sweep(draw, {"rho": range(200)}, workers=0)
    np.testing.assert_array_equal(result["mean"], single["mean"].where(single.rho != 7))


def test_no_cell_can_alter_anothers_inputs_or_outputs():
    buffer = np.zeros(2)

    def study(i, items, frame):
        items.append(i)
        frame.loc[0, "x"] += 1
        buffer[:] = i
        return {"items": len(items), "x": frame.loc[0, "x"], "buffer": buffer}

    fixed = {"items": [], "frame": pd.DataFrame({"x": [0]})}
    result = sweep(study, {"i": range(50)}, fixed, workers=0)
    assert (result["items"] == 1).all()
    assert (result.x == 1).all()
    np.testing.assert_array_equal(result.buffer[:, 0], range(50))


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        ({"x": 2**60 + 1}, "too large to store exactly"),
        ({"x": 10**400}, "too large to store exactly"),
        ({"x": np.array([2**60 + 1])}, "too large to store exactly"),
        ({"x": "text"}, "is text here, but number"),
        ({"x": [1.0, 2.0]}, "in other cells"),
        ({"x": object()}, "return numbers, strings"),
        ({"y": [[1], [1, 2]]}, "unequal length"),
        ({"i": 1.0}, "taken by an axis"),
        ({"status": 1.0}, "taken by an axis or by the store"),
        ({"a/b": 1.0}, "cannot be a name"),
        (None, "returned None"),
    ],
)
def test_what_cannot_be_stored_faithfully_fails_its_cell(returned, message):
    with pytest.warns(SweepfarmWarning, match=message):
        result = sweep(lambda i: returned if i == 2 else {"x": i}, {"i": range(4)}, workers=0)
    np.testing.assert_array_equal(result.x, [0, 1, np.nan, 3])
    assert list(result.status) == [1, 1, 2, 1]


def test_ranges_and_designs():
    def values(spec):
        return sweep(lambda x: x, {"x": spec}, workers=0).x.values.tolist()

    assert values({"start": 0.1, "stop": 0.4, "step": 0.1}) == [0.1, 0.2, 0.3, 0.4]
    assert values({"start": -0.3, "stop": 0.1, "num": 5}) == [-0.3, -0.2, -0.1, 0, 0.1]
    assert values({"start": 1, "stop": 1000, "num": 4, "log": True}) == [1, 10, 100, 1000]

    def design(**spec):
        return sweep(lambda a, b: a * b, {"point": spec}, workers=0)

    bounds = {"a": [0, 16], "b": [-1, 1]}
    for kind in ("sobol", "latin_hypercube"):
        result = design(**{kind: 16}, bounds=bounds)
        assert sorted(result.a.values.astype(int)) == list(range(16))
        np.testing.assert_array_equal(result.value, result.a * result.b)
    a = design(saltelli=4, bounds=bounds).a.values.reshape(4, 4)
    np.testing.assert_array_equal(a[:, [0, 1]], a[:, [2, 3]])
    bumped = design(bump=0.1, base={"a": 2, "b": 3}).value.to_series()
    assert bumped.to_dict() == pytest.approx(
        {"base": 6, "a+10%": 6.6, "b+10%": 6.6, "all+10%": 7.26}
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"over": {"rh": [1]}}, "Did you mean 'rho'"),
        ({}, "needs 'rho'"),
        ({"over": {"rho": [1, 1.0]}}, "twice"),
        ({"over": {"rho": ["a", "a"]}}, "twice"),
        ({"over": {"rho": [np.nan]}}, "missing"),
        ({"over": {"rho": []}}, "no values"),
        ({"over": {"rho": 1}}, "give a list"),
        ({"over": {"rho": [1]}, "fixed": {"rho": 1}}, "also set by"),
        ({"over": {"rho": [1]}, "replicates": 0}, "greater than or equal to 1"),
        ({"over": {"rho": [1]}, "common": ["ro"]}, "Did you mean 'rho'"),
        ({"over": {"rho": range(10**6)}, "replicates": 10**6}, "more than the limit"),
        ({"over": {"rho": {"start": 0, "stop": 1, "step": 1e-12}}}, "more than the limit"),
    ],
)
def test_mistakes_are_refused_before_a_store_is_made(store, arguments, message):
    with pytest.raises(InputError, match=message):
        sweep(draw, store=store, workers=0, **arguments)
    assert not store.exists()


def test_a_store_beyond_the_size_limit_is_refused_after_one_cell():
    with pytest.raises(InputError, match=r"16\.0 TB, more than the limit"):
        sweep(lambda: np.zeros(10**6), replicates=2 * 10**6, workers=0)


def test_workers_give_the_bits_of_a_single_process(client, store):
    scale = np.linspace(1, 2, 50_000)  # Large enough that workers are sent it only once.

    def study(rng, a, replicate):
        if replicate == 4321 and a == 2:
            raise ValueError("one bad cell")
        return {"x": scale[a] * rng.standard_normal()}

    with pytest.warns(SweepfarmWarning, match="1 of 60,000"):
        here = sweep(study, {"a": [1, 2, 3]}, replicates=20_000, workers=0)
    with pytest.warns(SweepfarmWarning, match="1 of 60,000"):
        there = sweep(study, {"a": [1, 2, 3]}, replicates=20_000, store=store, client=client)
    xr.testing.assert_identical(here, there)


def test_workers_that_cannot_see_the_store_work_through_the_driver(client, capsys):
    job = {
        "data": {"history": pd.Series(np.arange(9.0), pd.date_range("2020", periods=9))},
        "stages": {
            "a": {"study": lambda p: p.sum(), "inputs": {"p": {"from": "history", "window": 2}}},
            "b": {
                "study": lambda a, rng: a.value + rng.random(),
                "inputs": {"a": "a"},
                "replicates": 500,
            },
        },
    }
    there = sweepfarm.run(job, "memory://only-in-the-driver", client=client)
    assert "travel through Dask" in capsys.readouterr().err
    xr.testing.assert_identical(there, sweepfarm.run(job, workers=0))
    private = client.run(lambda: len(__import__("fsspec").filesystem("memory").store))
    assert set(private.values()) == {0}


@pytest.mark.parametrize("where", ["memory://forms-in-the-driver", None])
def test_forms_travel_to_and_from_workers(client, store, where):
    def first(n):
        return {"n3": n % 3 or 0.5, "table": pd.DataFrame({"a": 1, "b": "x"}, [n % 2, 7])}

    def second(up, n):
        pd.testing.assert_frame_equal(up.table, first(n)["table"])
        return type(up.n3) is (int if n % 3 else float)

    stages = {
        "first": {"study": first, "over": {"n": range(40)}},
        "second": {"study": second, "inputs": {"up": "first"}},
    }
    assert sweepfarm.run({"stages": stages}, where or store, client=client)["second"].value.all()
