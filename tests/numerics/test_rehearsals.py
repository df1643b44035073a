"""A process that would wait for another's compilation compiles something else."""

import gc

import pytest

from sweepfarm._core import FileLock, rehearsals_at_hand
from sweepfarm._numerics import cache, kernel
from sweepfarm.studies._quotes.rehearsals import rehearse_fit


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_folder_for", lambda _: tmp_path)
    monkeypatch.setattr(cache, "_announce_compilation", lambda: None)
    return tmp_path


def wanted(x):
    return x + 1


def taken(x):
    return x + 2


def free(x):
    return x + 3


def test_it_passes_over_what_is_taken_or_fails_and_stops_when_its_own_turn_comes(folder):
    locks = [FileLock(folder / f"{name}.lock") for name in ("wanted", "taken")]
    assert [each.acquire() for each in locks] == ["held", "held"]
    made = []
    rehearsals = [
        lambda: made.append(kernel(taken)(0)),
        lambda: 1 / 0,
        lambda: made.append(kernel(free)(0)),
        locks[0].release,
        lambda: made.append("too late"),
    ]
    with rehearsals_at_hand(rehearsals):
        assert kernel(wanted)(0) == 1
        assert made == [3]
        locks[0].acquire()
        assert kernel(wanted)(0) == 1  # It is loaded, whoever has the lock.
    assert made == [3]
    assert gc.isenabled()
    for each in locks:
        each.release()


@pytest.mark.parametrize("model", ["heston", ["bates", "black-scholes", "mine:Model"]])
def test_those_of_a_calibration_run(model):
    """A worker would say nothing if they failed."""
    rehearsals = rehearse_fit({"model": model})
    assert len(rehearsals) == (3 if model == "heston" else 5)
    for each in rehearsals:
        each()
