"""Names, listings and refused requests on S3, against moto's mock on loopback."""

import contextlib

import pytest
import xarray as xr

from benchmarks.s3_requests import four_outputs, mock_s3
from sweepfarm import InputError, RunStoppedError, SweepfarmWarning, open_results
from sweepfarm.farm import read_status
from sweepfarm.farm._storage.files import Folder
from sweepfarm.farm._verify import verify
from tests.farm.storage.test_paths import sweep, use_in_every_way

refused = set()


@pytest.fixture(scope="module")
def requests():
    with mock_s3(refused.__contains__) as seen, pytest.MonkeyPatch.context() as patch:
        patch.setattr("sweepfarm.farm._ownership.claim._RACE_WINDOW", 0)
        yield seen


def test_a_store_whose_name_looks_like_a_pattern_touches_no_other(requests):
    sweep(lambda a: a, {"a": [1, 2]}, "s3://bucket/run2/a #%32::b")
    use_in_every_way("s3://bucket/run[2]*/a #%32::b")
    assert open_results("s3://bucket/run2/a #%32::b")["sweep"].value.values.tolist() == [1, 2]


def test_chunks_that_come_after_a_listing_are_read_and_those_that_go_are_missed(requests):
    import s3fs

    sweep(lambda i: i, {"i": range(3)}, store := "s3://bucket/listed")
    assert open_results(store)["sweep"].value.sum() == 3
    s3fs.S3FileSystem().ls("bucket/listed/sweep/value/c")  # The user's own handle caches this.
    sweep(lambda i: i, {"i": range(1030)}, store)
    assert open_results(store)["sweep"].value.values.tolist() == list(range(1030))
    Folder(store).delete("sweep/value/c/1")
    with pytest.warns(SweepfarmWarning, match="lost files"):
        assert (open_results(store)["sweep"].status == 0).sum() == 1030 - 1023


def test_forty_cells_with_four_outputs_take_few_requests(requests, monkeypatch):
    # What is sent by the clock would make the count depend on the machine.
    monkeypatch.setattr("sweepfarm.farm._ownership.claim._HEARTBEAT", 600)
    before = len(requests)
    found = sweep(lambda i: four_outputs(i, 0), {"i": range(40)}, "s3://bucket/forty")
    assert found.b.values.tolist() == [2.0 * i for i in range(40)]
    assert len(requests) - before <= 230


@pytest.mark.parametrize("at", [45, 54])
def test_a_refused_request_is_not_taken_for_a_loss_and_changes_no_bit(requests, at):
    def study(i, rng):
        return {"x": rng.normal(), "y": rng.normal(size=2)}

    store, over = f"s3://bucket/refused{at}", {"i": range(5)}
    refused.update(range(len(requests) + at, len(requests) + at + 2))
    with contextlib.suppress(RunStoppedError, InputError, OSError):
        sweep(study, over, store)
    refused.clear()
    assert verify(store, repair=False).faults == []
    Folder(store).delete("sweepfarm/run.json")  # It may not have been able to record its end.
    xr.testing.assert_identical(sweep(study, over, store), sweep(study, over, None))
    assert read_status(store).state == "done"
