"""A released store with keyed inputs must open whole, and grow.

`write_fixture` is the recipe. It has been run once, and must never be run again for this fixture.
"""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sweepfarm
from sweepfarm.farm import read_status

FIXTURE = Path(__file__).with_name("store-keyed.zip")
DAYS = pd.bdate_range("2020-01-06", periods=5)
PANEL = pd.DataFrame(
    {
        "date": DAYS[[0, 1, 2, 3, 0, 2, 3, 4, 1, 4]],
        "ticker": list("BBBBCCCBAA"),
        "x": 2.0 ** np.arange(10),
    }
)
STORED_ROWS = 7
STUDIES = """
def sums(rows):
    return {"total": rows["x"].sum()}

def moves(now, before):
    return {"move": now.total - before.total}

def largest(cells):
    return {"top": cells.total.max()}
"""


def run(panel, store):
    studies = {"__name__": "__main__"}
    exec(compile(STUDIES, "studies.py", "exec"), studies)
    inputs = {
        "sums": {"rows": {"from": "panel", "by": "ticker", "window": 2}},
        "moves": {"now": "sums", "before": {"from": "sums", "lag": 1}},
        "largest": {"cells": {"from": "sums", "across": ["date"]}},
    }
    stages = {name: {"study": studies[name], "inputs": each} for name, each in inputs.items()}
    return sweepfarm.run({"data": {"panel": panel}, "stages": stages}, store, 0, progress=False)


def write_fixture(store):
    os.chdir("/")
    run(PANEL[:STORED_ROWS], store)
    record = store / "sweepfarm/run.json"
    anonymous = {"host": "localhost", "machine": "localhost"}
    record.write_text(json.dumps(json.loads(record.read_text()) | anonymous))
    shutil.make_archive(FIXTURE.with_suffix(""), "zip", store)


@pytest.fixture
def store(tmp_path):
    shutil.unpack_archive(FIXTURE, tmp_path / "keyed.zarr")
    return tmp_path / "keyed.zarr"


def test_it_opens_whole(store):
    results = sweepfarm.open_results(store)
    np.testing.assert_array_equal(results["sums"]["total"], [[3, 6, 12], [np.nan, 48, 96]])
    np.testing.assert_array_equal(results["sums"]["status"], [[1, 1, 1], [3, 1, 1]])
    np.testing.assert_array_equal(results["moves"]["move"], [[3, 6], [np.nan, 48]])
    np.testing.assert_array_equal(results["largest"]["top"], [12, 96])
    assert read_status(store).state == "done"


def test_it_grows_by_a_day_and_a_key_with_no_flag(store):
    results = run(PANEL, store)
    np.testing.assert_array_equal(results["largest"]["top"], [768, 136, 96])
    np.testing.assert_array_equal(results["moves"]["move"].sel(ticker="B"), [3, 6, 124])
    assert read_status(store).pending == 0
