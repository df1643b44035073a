"""Names that differ only in case, and results that were opened before a run."""

import shutil

import numpy as np
import pytest

import sweepfarm
from sweepfarm import InputError, SweepfarmWarning, open_results
from sweepfarm.farm._storage.files import Folder


def sweep(study, over, store, **options):
    return sweepfarm.sweep(study, over, store=store, workers=0, progress=False, **options)


def test_names_that_differ_only_in_case_have_folders_that_do_not(store):
    def study(K, k, a, A):
        more = {"Status": 7, "V0": 100.0 * K, "curve": ("v", [a, A], {"v": [1, 2]}), "V": k}
        return {"v0": K + k} | (more if K > 1 else {})

    cases = {"cases": {"one": {"a": 3, "A": 4}}}
    sweep(study, {"K": [1], "k": [10], "case": cases}, store)
    sweep(study, {"K": [1, 2], "k": [10, 20], "case": cases}, store)
    paths = [str(path).lower() for path in store.rglob("*")]
    assert len(set(paths)) == len(paths)
    found = open_results(store)["sweep"].to_dataset().squeeze()
    np.testing.assert_array_equal(found.v0, [[11, 21], [12, 22]])
    cell = found.sel(K=2, k=20)
    assert (cell.V0, cell.V, cell.Status, cell.status, cell.a, cell.A) == (200, 20, 7, 1, 3, 4)
    assert cell.curve.sel(v=2) == 4
    assert sweepfarm.rerun(store, study=study, workers=0).matches


def test_stages_whose_names_differ_only_in_case(store):
    def run(where, *names):
        stages = {name: {"study": lambda: 1} for name in names}
        return sweepfarm.run({"stages": stages}, where, workers=0, progress=False)

    with pytest.raises(InputError, match="another stage has this name"):
        run(store, "fit", "Fit")
    run(store, "fit")
    with pytest.raises(InputError, match="differ only in case"):
        run(store, "Fit")
    assert list(open_results(store)) == ["fit"]


@pytest.mark.parametrize("change", ["recompute", "replace", "design"])
def test_an_old_handle_refuses_new_values(store, change):
    def cases(a):
        return {"case": {"cases": {"one": {"x": 1}, "two": {"x": a}}}}

    sweep(lambda x: x, cases(2), store)
    old = open_results(store)["sweep"]
    loaded = open_results(store)["sweep"].load()
    if change == "replace":
        shutil.rmtree(store)
    study = (lambda x: x) if change == "design" else (lambda x: 10 * x)
    sweep(study, cases(3), store, recompute=True)
    with pytest.raises(InputError, match="Open them again"):
        old.value.compute()
    assert loaded.value.values.tolist() == [1, 2]


def test_an_old_handle_keeps_its_values_while_the_store_grows_and_retries(store, tmp_path):
    def study(x):
        return x if x != 2 else float((tmp_path / "two").read_text())

    with pytest.warns(SweepfarmWarning):
        sweep(study, {"x": [1, 2]}, store)
    old = open_results(store)["sweep"]
    (tmp_path / "two").write_text("2")
    sweep(study, {"x": [0, 1, 2]}, store, retry_failed=True)
    np.testing.assert_array_equal(old.value, [1, np.nan])
    with pytest.raises(InputError, match="Open them again"):
        old.failure_message.compute()


@pytest.mark.parametrize("name", ["run[2]", "run*"])
def test_a_folder_whose_name_looks_like_a_pattern_deletes_only_its_own(name):
    own, other = (Folder(f"memory://patterns/{each}.zarr") for each in (name, "run2"))
    for folder in (own, other):
        folder.write("fit/x/c/0", b"kept")
    own.delete("fit")
    assert (own.read("fit/x/c/0"), other.read("fit/x/c/0")) == (None, b"kept")
