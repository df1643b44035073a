"""Whatever a study returns, the next stage receives the same."""

import collections
import dataclasses
import datetime as dt
import functools
import zoneinfo

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import HealthCheck, given, seed, settings, strategies as st
from hypothesis.extra import numpy as npst
from scipy import optimize, stats

import sweepfarm
from sweepfarm import SweepfarmWarning, open_results
from sweepfarm.calibration import calibrate
from sweepfarm.estimators import fit_garch
from sweepfarm.market import prepare_quotes, simulate_quotes
from sweepfarm.models import Heston

HESTON = Heston(v0=0.04, kappa=2, theta=0.05, xi=0.5, rho=-0.7)
Ends = collections.namedtuple("Ends", "low high")


@dataclasses.dataclass
class Pair:
    left: object
    right: object


def passed_on(returned, store=None, *, across=False, **declared):
    """What the next stage is given for each of these, and the first stage's results."""
    received = {}

    @sweepfarm.study(**declared)
    def first(i):
        return returned[i]

    def second(up):
        received[0 if across else up["i"]] = up
        return 0

    source = {"from": "first", "across": ["i"]} if across else "first"
    stages = {
        "first": {"study": first, "over": {"i": range(len(returned))}},
        "second": {"study": second, "inputs": {"up": source}},
    }
    tree = sweepfarm.run({"stages": stages}, store, workers=0)
    return [received[key] for key in sorted(received)], tree["first"].to_dataset()


def assert_same(found, sent):
    if dataclasses.is_dataclass(sent):
        assert type(found).__name__ == type(sent).__name__
        return assert_same(vars(found), vars(sent))
    assert type(found).__name__ == type(sent).__name__
    if isinstance(sent, pd.DataFrame):
        pd.testing.assert_frame_equal(found, sent, check_exact=True)
    elif isinstance(sent, pd.Series):
        pd.testing.assert_series_equal(found, sent, check_exact=True)
    elif isinstance(sent, xr.DataArray | xr.Dataset):
        xr.testing.assert_identical(found, sent)
    elif isinstance(sent, np.ndarray):
        assert (found.shape, found.dtype.kind) == (sent.shape, sent.dtype.kind)
        np.testing.assert_array_equal(found, sent, strict=sent.dtype.kind != "U")
    elif isinstance(sent, dict):
        assert_same(list(found.items()), list(sent.items()))
    elif isinstance(sent, list | tuple):
        for each in zip(found, sent, strict=True):
            assert_same(*each)
    else:
        assert found == sent or (found != found and sent != sent)
        assert str(getattr(found, "tz", "")) == str(getattr(sent, "tz", ""))
    return None


ZONES = [None, dt.UTC, zoneinfo.ZoneInfo("America/New_York"), dt.timezone(dt.timedelta(hours=-3))]
WORDS = st.text("abK é/", max_size=3)
WHOLE = st.integers(-(2**53), 2**53)
TIMES = st.integers(0, 2 * 10**18).map(pd.Timestamp)
NUMBERS = st.floats() | WHOLE | st.booleans()


def zoned(time, zone):
    return time if zone is None else time.tz_localize("UTC").tz_convert(zone)


def column(kind, size):
    items, dtype = {
        "float": (st.floats(), "float64"),
        "int": (st.integers(-3, 3), "int32"),
        "bool": (st.booleans(), "bool"),
        "nullable": (st.none() | WHOLE, "Int64"),
        "text": (WORDS, "str"),
        "gaps": (st.none() | WORDS, "str"),
        "category": (WORDS, "category"),
        "time": (st.none() | TIMES, "datetime64[ns]"),
        "zoned": (TIMES.map(lambda t: zoned(t, ZONES[2])), "datetime64[ns, America/New_York]"),
        "duration": (st.integers(0, 10**18).map(pd.Timedelta), "timedelta64[ns]"),
    }[kind]
    return st.lists(items, min_size=size, max_size=size).map(lambda each: pd.array(each, dtype))


def index(kind, size):
    if kind == "levels":
        levels = st.tuples(column("text", size), column("int", size))
        return levels.map(lambda each: pd.MultiIndex.from_arrays(each, names=["a", None]))
    if kind == "days":
        return st.integers(1, 9).map(lambda day: pd.bdate_range(f"2020-01-0{day}", periods=size))
    return column(kind, size).map(lambda each: pd.Index(each, name="at"))


COLUMNS = ["float", "int", "bool", "nullable", "text", "gaps", "category", "time", "zoned"]
COLUMNS += ["duration"]
INDEXES = st.sampled_from(["levels", "days", "float", "int", "text", "zoned", "category"])


@st.composite
def frames(draw, kinds, index_kind):
    size = draw(st.integers(0, 4))
    order = draw(st.permutations(range(len(kinds))))
    columns = {f"c/{each}": draw(column(kinds[each], size)) for each in order}
    frame = pd.DataFrame(columns, index=range(size))
    return frame.set_axis(draw(index(index_kind, size)))


def series(kind, index_kind):
    return frames([kind], index_kind).map(lambda frame: frame.iloc[:, 0])


def arrays(dtypes, dims):
    shapes = npst.array_shapes(min_dims=dims, max_dims=dims, min_side=0, max_side=3)
    return npst.arrays(st.sampled_from(dtypes), shapes)


def kinds_of_output():
    """Each draw is a strategy: what one output may be in the several cells of a stage."""
    leaves = st.sampled_from(
        [
            NUMBERS,
            st.text(max_size=3),
            st.complex_numbers(allow_nan=False),
            st.builds(zoned, TIMES, st.sampled_from(ZONES)) | TIMES.map(pd.Timestamp.date),
            st.integers(-(10**18), 10**18).map(pd.Timedelta),
            *(arrays(["f8", "f4", "i4", "u1", "?"], dims) for dims in (1, 2)),
            st.lists(WORDS, max_size=3).map(lambda each: np.array(each, dtype=str)),
            st.builds(Ends, NUMBERS, NUMBERS),
        ]
    )
    tables = st.builds(frames, st.lists(st.sampled_from(COLUMNS), max_size=3), INDEXES)
    inner = st.builds(series, st.sampled_from(COLUMNS), INDEXES) | st.sampled_from(
        [st.lists(NUMBERS | st.none(), max_size=3), st.lists(WORDS, max_size=3).map(tuple)]
    )

    def containers(kinds):
        kinds = (kinds | inner).map(lambda kind: kind | st.none())
        pairs = st.builds(functools.partial(st.builds, Pair), kinds, kinds)
        named = st.dictionaries(st.sampled_from(["k", "K", "a/b", 1, 0.5]), kinds, max_size=2)
        return pairs | named.map(lambda each: st.fixed_dictionaries({}, optional=each))

    return st.recursive(leaves | tables, containers, max_leaves=3)


@st.composite
def stages(draw):
    kinds = draw(st.dictionaries(st.sampled_from("xXyz"), kinds_of_output(), min_size=1))
    cell = st.fixed_dictionaries({}, optional={k: v | st.none() for k, v in kinds.items()})
    whole = st.fixed_dictionaries(kinds)
    return [draw(whole), *draw(st.lists(whole | cell, min_size=1, max_size=3))]


@seed(15)
@settings(max_examples=30, deadline=None, database=None, suppress_health_check=list(HealthCheck))
@given(stages())
def test_whatever_a_study_returns_the_next_stage_receives_the_same(returned):
    received, _ = passed_on(returned)
    for cell, sent in zip(received, returned, strict=True):
        assert_same({key: value for key, value in cell.items() if key != "i"}, sent)


def test_a_series_keeps_its_order_and_reads_as_xarray_or_as_pandas():
    heston = pd.Series({"v0": 0.04, "kappa": 2.0, "theta": np.nan})
    bates = pd.Series({"lam": 0.1, "v0": 0.05, "kappa": 3.0, "theta": 0.09})
    (first, second), stored = passed_on([{"params": heston}, {"params": bates, "jumps": 2}])
    assert isinstance(first.params, xr.DataArray)
    np.testing.assert_array_equal(first.params.values, [0.04, 2, np.nan])
    assert list(second.params.index) == ["lam", "v0", "kappa", "theta"]
    assert (
        first.params.sel(params_dim_0="kappa") == first.params["kappa"] == first.params.kappa == 2
    )
    assert first.params.iloc[0] == first.params[0] == 0.04
    assert list(stored.params_dim_0.values) == ["kappa", "lam", "theta", "v0"]
    assert "jumps" not in first
    assert first.get("jumps", 0) == 0
    assert np.isnan(first["jumps"])
    assert np.isnan(first.jumps)
    with pytest.raises(KeyError):
        first["other"]


def test_a_gather_keeps_trailing_nans_and_the_order_that_its_cells_share():
    def cell(n):
        return {"path": [*range(n), np.nan], "at": pd.Series({"z": n, "a": np.nan})}

    (runs,), _ = passed_on([cell(1), cell(2)], across=True)
    assert runs.path.shape == (2, 3)
    assert list(runs.at_dim_0.values) == ["z", "a"]
    assert set(runs) == {"status", "path", "at"}


def test_xarrays_objects_keep_their_coordinates_and_attributes():
    def surface(strikes):
        coords = {"strike": strikes, "log": ("strike", np.log(strikes)), "spot": 100}
        return xr.DataArray(np.int32(strikes), coords, "strike", "vol", {"units": "%"})

    sent = [surface([110, 90]), surface([100, 90, 80])]
    received, _ = passed_on([{"both": each.to_dataset().assign_attrs(a=1)} for each in sent])
    for cell, each in zip(received, sent, strict=True):
        assert_same(cell.both, each.to_dataset().assign_attrs(a=1))
    received, stored = passed_on([each.to_dataset() for each in sent])
    for cell, each in zip(received, sent, strict=True):
        assert_same(cell.vol, each)
    assert stored.vol.sel(i=0, strike=110) == 110


def test_a_dataframe_is_stored_with_its_labels():
    table = pd.DataFrame({"beta": [1.0, 1.2, 1.4], "n": [5, 6, 7]}, ["SPX", "NDX", "RTY"])
    mixed = table.assign(venue=["a", "b", "c"])
    _, stored = passed_on([{"t": table[i:], "m": mixed[i:]} for i in (0, 1)])
    np.testing.assert_array_equal(stored.t.sel(t_dim_0="SPX", t_dim_1="beta"), [1, np.nan])
    assert stored["m.venue"].sel(m_dim_0="NDX").values.tolist() == ["b", "b"]


def test_a_dataframe_without_rows_keeps_its_types():
    table = pd.DataFrame({"day": pd.date_range("2020", periods=1, unit="ns"), "n": 1, "s": "a"})
    sent = [{"all": each, "day": each[["day"]]} for each in (table[:0], table)]
    for cell, each in zip(passed_on(sent)[0], sent, strict=True):
        assert_same({key: cell[key] for key in each}, each)


def test_a_tuple_takes_the_declared_names():
    (cell,), stored = passed_on([("ok", np.arange(3), 2)], outputs=["said", "path", "n"])
    assert (cell.said, cell.path.tolist(), cell.n, stored.n) == ("ok", [0, 1, 2], 2, 2)
    assert passed_on([(1, 2)])[1].value.values.tolist() == [[1, 2]]
    for outputs, message in ((None, "Name its parts"), (["a"], "2 values, but declares 1")):
        with pytest.warns(SweepfarmWarning, match=message):
            passed_on([(1, np.arange(3))], outputs=outputs)


@pytest.mark.parametrize("before", [None, ["high", "low"]])
def test_other_names_for_a_tuple_are_a_change(store, before):
    def sweep(names, **options):
        study = sweepfarm.study(outputs=names)(lambda: (1, 2))
        return sweepfarm.sweep(study, store=store, workers=0, **options)

    sweep(before)
    with pytest.raises(sweepfarm.InputError, match="tuple that it returns now has the names"):
        sweep(["low", "high"], accept_code=True)
    assert sweep(["low", "high"], recompute=True).high == sweep(["low", "high"]).high == 2


@pytest.mark.parametrize("method", ["L-BFGS-B", "Nelder-Mead", "trust-constr"])
def test_scipys_result_is_stored_although_it_has_a_status(method, capsys):
    best = optimize.minimize(optimize.rosen, [0.9, 0.9], method=method)
    best["callback"] = print
    (cell,), stored = passed_on([best])
    assert (cell.status, cell.success, cell.message) == (best.status, best.success, best.message)
    assert (stored.status, stored["result.status"], stored.fun) == (1, best.status, best.fun)
    assert_same(cell.x, best.x)
    assert set(best) - set(cell) == {"callback"}
    assert (
        "'callback' is a builtin_function_or_method, and is not stored" in capsys.readouterr().err
    )


def test_a_librarys_private_fields_do_not_fail_its_result():
    (cell,), _ = passed_on([test := stats.ttest_1samp([1, 2, 4], 0)])
    assert (cell.statistic, cell.pvalue, cell.df) == (test.statistic, test.pvalue, 2)


@pytest.mark.filterwarnings("ignore::sweepfarm.SweepfarmWarning")
def test_our_fits_are_stored_as_the_built_in_studies_store_them():
    quotes = prepare_quotes(simulate_quotes(1, seed=1, strikes=7))
    fit = calibrate("heston", quotes, bounds={"rho": (-0.5, 0)}, starts=1)
    garch = fit_garch(np.random.default_rng(0).standard_normal(500) / 100)
    assert fit.doubts
    for each in (fit, garch):
        (cell,), stored = passed_on([each])
        assert (cell.model, cell.parameters) == (each.model, each.parameters)
        assert_same(cell.standard_errors, {k: float(v) for k, v in each.standard_errors.items()})
        assert list(map(str, cell.doubts)) == list(map(str, each.doubts))
        for name, value in each.parameters.items():
            assert stored[name] == cell[name] == value
            np.testing.assert_array_equal(stored[f"{name}_se"], each.standard_errors[name])
        assert stored.doubts == ",".join(dict.fromkeys(doubt.code for doubt in each.doubts))
    (cell,), stored = passed_on([{"fit": fit, "true": HESTON}])
    assert (cell.fit.rmse, cell.true, stored["fit.kappa"]) == (fit.rmse, HESTON, fit.model.kappa)
    assert "on-bound" in stored.doubts.item()
    swept = sweepfarm.sweep(lambda loss: fit, {"loss": ["vol"]}, workers=0)
    assert swept["result.loss"] == "vol"


def test_a_batchs_cells_keep_their_types():
    received = []

    @sweepfarm.study(batch=True)
    def first(n):
        return {"odd": n % 2 == 1, "twice": 2 * n, "rows": np.c_[n, n], "in": {"name": "a"}}

    stages = {
        "first": {"study": first, "over": {"n": [3]}},
        "second": {"study": lambda up: received.append(dict(up)) or 0, "inputs": {"up": "first"}},
    }
    sweepfarm.run({"stages": stages}, workers=0)
    sent = {"n": 3, "odd": True, "twice": 6, "rows": np.array([3, 3]), "in": {"name": "a"}}
    assert_same(received[0], sent)


@pytest.mark.parametrize("order", [1, -1])
def test_an_empty_list_goes_with_any_other(order):
    sent = [[], ["a", ""]][::order]
    received, _ = passed_on([{"said": each} for each in sent])
    assert [cell.said.tolist() for cell in received] == sent


def test_forms_take_an_array_only_where_cells_differ_and_never_show(tmp_path):
    passed_on([{"n": 1, "path": np.ones(2)}] * 3, tmp_path / "alike")
    assert not list((tmp_path / "alike").rglob("forms"))
    received, stored = passed_on([0, 0.0, True], store := tmp_path / "unlike")
    assert [type(cell.value) for cell in received] == [int, float, bool]
    assert list(store.rglob("forms"))
    plain = xr.open_zarr(store, group="first", consolidated=False)
    assert set(plain) == set(stored) == set(open_results(store)["first"]) == {"status", "value"}


def test_labels_that_cells_do_not_share_are_remarked_on(capsys, monkeypatch):
    monkeypatch.setattr("sweepfarm.farm._storage.writer._MANY_LABELS", 10)
    sweepfarm.sweep(lambda i: pd.Series(1, [i + 0.5]), {"i": range(30)}, workers=0)
    assert capsys.readouterr().err.count("share few of their labels along 'value_dim_0'") == 1


def test_a_series_keeps_its_name_its_index_name_and_its_dtype():
    sent = [
        pd.Series([1.0, 2.0], ["b", "a"]),
        pd.Series([1, None], ["a", "c"], dtype="Int64", name=pd.Timestamp("2020-01-02")),
        pd.Series(pd.Categorical([2, 1], [2, 1, 0], ordered=True), ["a", "b"], name="rank"),
    ]
    received, _ = passed_on([{"row": each} for each in sent])
    for cell, series in zip(received, sent, strict=True):
        assert_same(cell.row.to_series(), series)


def test_scipys_results_keep_the_fields_that_do_not_unpack():
    line = stats.linregress([1, 2, 3], [1, 2, 4])
    (cell,), stored = passed_on([{"line": line}])
    assert_same(cell.line, type(cell.line)(*map(float, line)))
    assert cell.line.intercept_stderr == stored["line.intercept_stderr"] == line.intercept_stderr


@pytest.mark.parametrize("dtype", ["str", object, "category"])
def test_a_column_of_text_may_be_all_gaps_in_one_cell(dtype):
    sent = [pd.DataFrame({"note": [each]}, dtype=dtype) for each in (None, "stale")]
    received, _ = passed_on([{"table": each} for each in sent])
    for cell, frame in zip(received, sent, strict=True):
        assert_same(cell.table, frame)
