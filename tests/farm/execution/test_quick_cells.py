"""Cells so quick that they take a loop of their own get every check that others get."""

import contextlib
import time

import numpy as np
import pytest

from sweepfarm import SweepfarmWarning, sweep
from sweepfarm.farm._cells.axes import unravel
from sweepfarm.farm._cells.outputs import Collector
from sweepfarm.farm._execution import evaluate
from sweepfarm.farm._execution.blocks import Blocks
from sweepfarm.farm._execution.quick_cells import compute_quickly
from sweepfarm.farm._storage.layout import Layout

QUIETLY = {"workers": 0, "progress": False}


def erratic(rng, i, width):
    """Every hundred cells, it departs in each way from what it usually returns."""
    usual = dict(list({"x": i, "y": rng.random()}.items())[:width])
    match i % 100:
        case 10:
            raise StopIteration
        case 20:
            return usual | {"x": 2**53 + 1}
        case 30:
            return usual | {"x": i + 0.5}
        case 40:
            return usual | {"z": 1.0}
        case 50:
            return dict(reversed(usual.items()))
        case 60:
            return {"z": 1.0}
        case 70:
            return None
        case 80:
            return usual | {"x": "7"}
        case 90:
            return usual | {"x": True}
    return usual if width else i


@pytest.mark.parametrize("width", [0, 1, 2])
def test_the_store_is_that_of_the_general_loop(width, tmp_path, monkeypatch):
    def run(name):
        with pytest.warns(SweepfarmWarning):
            return sweep(
                erratic, {"i": range(1024)}, {"width": width}, store=tmp_path / name, **QUIETLY
            )

    used = []
    monkeypatch.setattr(Blocks, "observe", lambda blocks, *_: setattr(blocks, "cost", 1e-6))
    monkeypatch.setattr(Blocks, "_spread", lambda _: [0, 30])
    monkeypatch.setattr(
        evaluate, "compute_quickly", lambda *a, **k: used.append(compute_quickly(*a, **k))
    )
    quick = run("quick")
    assert used
    monkeypatch.setattr(evaluate, "_MANY_CELLS", 10**9)
    assert quick.identical(run("general"))
    assert quick.failure_message[910].item() == "StopIteration"
    assert (quick.status[[920, 970]] == 2).all()
    assert quick.x[930] == 930.5


def test_a_dictionary_or_an_array_that_is_used_again_is_read_at_once():
    shared, buffer = {}, np.zeros(())

    def thrifty(i):
        buffer[()] = i
        shared["x"] = buffer if i % 7 == 6 else i
        return shared

    assert (sweep(thrifty, {"i": range(3000)}, **QUIETLY).x == np.arange(3000)).all()


def quickly(function, seconds=60.0):
    collector, cells = Collector({}), np.arange(5, 5000)
    options = {"example": ((0,), 0), "faults": (), "fail": None, "seconds": seconds}
    with contextlib.suppress(KeyboardInterrupt):
        compute_quickly(function, zip(cells.tolist()), cells, collector, **options)
    (results,) = collector.results()
    assert (results.outputs["value"].array == results.cells).all()
    return results.cells


def test_cells_that_turn_slow_end_the_block_and_an_interrupt_keeps_what_is_done():
    def slowing(i):
        time.sleep(0.01 * (i > 100))
        return i

    def interrupted(i):
        if i == 1000:
            raise KeyboardInterrupt
        return i

    assert len(quickly(slowing, seconds=0.02)) < 1000
    assert quickly(interrupted).tolist() == list(range(5, 1000))


@pytest.mark.filterwarnings("ignore::sweepfarm.SweepfarmWarning")
def test_probes_that_are_not_stored_are_computed_again(client, store):
    def product(a, b):
        return {"x": 1 / (a * b - 399 * 399)}

    result = sweep(product, {"a": range(400), "b": range(400)}, store=store, client=client)
    assert np.flatnonzero(result.status != 1).tolist() == [400 * 400 - 1]
    expected = 1 / (np.outer(range(400), range(400)).ravel()[:-1] - 399 * 399)
    assert np.array_equal(result.x.values.ravel()[:-1], expected)


def test_a_tile_of_under_two_seconds_goes_whole_to_its_worker_except_near_the_end():
    layout = Layout((800,), frozenset(), tile=(100,))
    blocks = Blocks(np.ones(800, bool), probe=False, most_cells=800)
    blocks.start_tiles(layout)
    blocks.observe(100, 1.5)
    given = list(iter(lambda: blocks.next(2, []), None))
    assert [each.tile for each in given[:6]] == [0, 1, 2, 3, 4, None]
    assert np.concatenate([each.cells for each in given]).tolist() == list(range(800))


@pytest.mark.parametrize("shape", [(7,), (3, 1), (4, 5, 6)])
def test_positions_are_numpys(shape):
    cells = np.random.default_rng(0).permutation(np.prod(shape))
    assert np.array_equal(unravel(cells, shape), np.unravel_index(cells, shape))
