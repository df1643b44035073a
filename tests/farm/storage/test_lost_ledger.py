"""A purged ledger must not take the days of archived files out of later windows in silence."""

import shutil

import pandas as pd
import pytest

import sweepfarm
from sweepfarm import InputError
from sweepfarm.farm._storage.files import Folder
from sweepfarm.farm._verify import verify


def total(days):
    return float(days.x.sum())


def read(stream):
    return pd.read_csv(stream, parse_dates=["date"])


def test_a_run_is_refused_whichever_page_is_lost(store, tmp_path):
    def add(day):
        (tmp_path / f"{day}.csv").write_text(f"date,x\n2020-01-0{day},{day}\n")

    def run(where):
        stage = {"study": total, "inputs": {"days": {"from": "days", "window": "all"}}}
        job = {"data": {"days": sweepfarm.farm.Files(tmp_path / "*.csv", read)}}
        found = sweepfarm.run(job | {"stages": {"sum": stage}}, where, workers=0, progress=False)
        return found["sum"].value.values.tolist()

    add(1)
    run(store)
    (tmp_path / "1.csv").unlink()
    add(2)
    assert run(store) == [1, 3]
    add(3)
    pages = sorted(str(each.relative_to(store)) for each in store.glob("sweepfarm/read/days/*"))
    ledger, listed = "sweepfarm/read", "sweepfarm/pages"
    losses = [
        [pages[0]],
        [pages[-1]],
        [ledger],
        [listed, pages[-1]],
        [ledger, listed, "sweepfarm/job.json", "sweepfarm/history.json", "sweepfarm/data"],
        [ledger, listed, "sweepfarm/stages", "sweepfarm/editions", "sum"],
        [ledger, listed],
    ]
    for number, lost in enumerate(losses):
        copy = shutil.copytree(store, tmp_path / f"copy{number}")
        for each in lost:
            Folder(copy).delete(each)
        with pytest.raises(InputError, match="sweepfarm verify"):
            run(copy)
        assert "ledger" in verify(copy, repair=False).faults[0]
        assert "ledger" in verify(copy, repair=True).faults[0]
        assert verify(copy, repair=False).faults == []

    (store / listed / "days.json").write_bytes(b"")  # Every page is left, so no day is lost.
    assert "ledger" in verify(store, repair=True).faults[0]
    assert run(store) == [1, 3, 6]
    add(1)
    assert run(copy) == [1, 3, 6]
    assert verify(copy, repair=False).faults == []
