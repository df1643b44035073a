import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr

import sweepfarm
from sweepfarm import InputError
from sweepfarm.report import summarise, tidy


def test_a_summary_agrees_with_numpy_and_counts_failures(noisy):
    x = sweepfarm.open_results(noisy)["draws"].x.values
    found = summarise(noisy, "x", truth="mu", level=0.9).compute()
    errors, used = x - np.arange(3)[:, None, None], np.isfinite(x).sum(-1)
    expected = {
        "mean": np.nanmean(x, -1),
        "mean_se": np.nanstd(x, -1, ddof=1) / np.sqrt(used),
        "sd_": np.nanstd(x, -1, ddof=1),
        "lower": np.nanquantile(x, 0.05, -1),
        "median": np.nanmedian(x, -1),
        "upper": np.nanquantile(x, 0.95, -1),
        "bias": np.nanmean(errors, -1),
        "rmse": np.sqrt(np.nanmean(errors**2, -1)),
        "mean_upper": np.nanmean(x, -1) + 1.6448536 * np.nanstd(x, -1, ddof=1) / np.sqrt(used),
    }
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, atol=1e-7, err_msg=name)
    assert found.failures.values.tolist() == [[0, 0], [0, 0], [10, 10]]
    assert (found.used + found.failures + found.pending == 100).all()


def test_values_that_are_not_finite_count_as_failures(noisy):
    found = summarise(noisy, where={"mu": 2, "sd": 2}).squeeze()
    assert found.output.values.tolist() == ["x", "gappy"]
    assert found.failures.values.tolist() == [10, 15]


def test_pending_cells_are_not_failures(unfinished):
    found = summarise(unfinished, "x")
    assert found.pending.values.tolist() == [0, 0, 20, 20]
    assert not found.failures.any()
    assert found["mean"].isnull().values.tolist() == [False, False, True, True]


def test_a_summary_is_lazy_and_equal_to_one_in_memory(noisy):
    def refuse(*_, **__):
        raise AssertionError("computed too early")

    with dask.config.set(scheduler=refuse):
        lazy = summarise(noisy, "path", truth="mu")
    assert lazy["mean"].dims == ("mu", "sd", "path_dim_0")
    loaded = sweepfarm.open_results(noisy).compute()
    xr.testing.assert_identical(lazy.compute(), summarise(loaded, "path", truth="mu"))


def test_large_chunks_are_summarised_a_block_at_a_time():
    values = da.ones((2_000, 1_000, 4), chunks=(2_000, 250, 4))
    status = np.ones((2_000, 1_000), np.int8)
    dims = ("point", "replicate", "step")
    found = summarise(xr.Dataset({"x": (dims, values), "status": (dims[:2], status)}), "x")
    assert np.prod(found["mean"].data.chunksize) * 1_000 <= 2**20
    assert (found["mean"][0] == 1).all()


def test_each_replicate_may_have_its_own_truth():
    data = xr.Dataset({"x": ("replicate", [1.0, 5, 9]), "true": ("replicate", [0.0, 4, 8])})
    found = summarise(data, "x", truth="true")
    assert (found.bias, found.rmse) == (1, 1)


def test_a_tidy_table_has_a_row_for_each_cell_with_its_status(noisy):
    table = tidy(noisy)
    assert list(table) == ["mu", "sd", "replicate", "x", "gappy", "status", "failure_message"]
    assert table.status.value_counts().to_dict() == {"done": 580, "failed": 20}
    assert table[table.status == "failed"].failure_message.str.contains("unlucky").all()
    lazy = tidy(noisy, lazy=True).compute()
    np.testing.assert_array_equal(lazy.x, table.x)
    assert lazy.status.tolist() == table.status.tolist()
    assert len(tidy(noisy, "path", where={"mu": 0})) == 2 * 100 * 30
    assert list(tidy(summarise(noisy, "x"), "mean")) == ["mu", "sd", "mean"]


def test_a_stage_without_axes_is_one_row():
    table = tidy(sweepfarm.sweep(lambda: {"a": 1, "b": "text"}, workers=0, progress=False))
    assert table.to_dict("records") == [{"a": 1, "b": "text", "status": "done"}]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outputs": "gapy"}, "Did you mean 'gappy'"),
        ({"outputs": ["x", "path"]}, "differ in their dimensions"),
        ({"outputs": []}, "at least one"),
        ({"stage": "draw"}, "Did you mean 'draws'"),
        ({"where": {"mu": 7}}, "mu has no value 7. Its values include 0, 1, 2"),
        ({"where": {"nu": 1}}, "Did you mean 'mu'"),
        ({"where": "mu=1"}, "must be a dictionary"),
        ({"level": 95}, "such as 0.95"),
        ({"truth": "mew"}, "unknown axis, output or fixed value"),
    ],
)
def test_mistakes_name_the_remedy(noisy, options, message):
    with pytest.raises(InputError, match=message):
        summarise(noisy, **options)
