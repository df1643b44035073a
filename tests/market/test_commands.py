import json
import sys
import warnings

import pytest

import sweepfarm
from sweepfarm import cli


@pytest.fixture
def run(monkeypatch, capsys):
    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["sweepfarm", *map(str, arguments)])
        monkeypatch.setattr(cli.signal, "signal", lambda *_: None)
        monkeypatch.setattr(warnings, "formatwarning", warnings.formatwarning)
        with pytest.raises(SystemExit) as stop:
            cli.main()
        return stop.value.code, *capsys.readouterr()

    return run


def test_inspect_shows_what_was_understood(chain, write, run):
    frame = chain().rename(columns={"strike": "Basis"})
    path = write(frame.to_csv(index=False, sep=";", decimal=",", date_format="%d/%m/%Y"))
    status, shown, _ = run("inspect", path, "--column", "strike=Basis", "--min-days", "30")
    assert status == 0
    for fact in ("semicolons, decimal comma", "<- Basis", "day first", "78 read", "26 too near"):
        assert fact in shown


def test_inspect_lists_doubts(chain, write, run):
    path = write(chain().to_csv(index=False))
    assert "doubt" not in run("inspect", path)[1].replace(str(path), "")
    assert "rate-off-parity on 2019-04-25: " in run("inspect", path, "--rate", "12%")[1]
    screen = json.loads(run("inspect", path, "--rate", "12%", "--json")[1])["screen"]
    assert screen["doubts"] == {"rate-off-parity": ["2019-04-25"]}


def test_inspect_as_json(write, run):
    curve = write("Date,1 mo,1 yr\n2021-03-12,1.5,2.5\n", "curve.csv")
    _, shown, _ = run("inspect", curve, write("Date,Close\n2021-03-12,1.5\n"), "--json")
    holds = [json.loads(line)["holds"] for line in shown.splitlines()]
    assert holds == ["yield curve", "price history"]


@pytest.mark.parametrize("command", ["inspect", "calibrate"])
@pytest.mark.parametrize("content", [b"", b"\x1f\x8b\x08\x00", bytes(range(256)), b"a,b\nx,1\n"])
def test_a_bad_file_gets_one_line_and_status_2(write, run, tmp_path, monkeypatch, command, content):
    monkeypatch.chdir(tmp_path)
    status, _, complaint = run(command, write(content))
    assert (status, complaint.count("\n")) == (2, 1)
    assert "data.csv" in complaint


def test_the_options_are_keys_of_a_job(chain, write, tmp_path):
    frame = chain().drop(columns="date").rename(columns={"strike": "Basis"})
    write(frame.to_csv(index=False), "in/chain.csv")
    write("Date,1 mo,1 yr\n2019-04-25,2.5,2.5\n", "in/curve.csv")
    job = r"""
        [data.spx]
        quotes = 'in\chain.csv'
        rate = 'in\curve.csv'
        date = 2019-04-25
        columns.strike = "Basis"
        [stages.fit]
        study = "calibrate"
        inputs = { quotes = "spx" }
        fixed = { model = "black-scholes" }
    """
    job = write(job.replace("\n", "\r\n"), "job.toml", "utf-8-sig")
    fit = sweepfarm.run(job, store=tmp_path / "out.zarr", workers=0)["fit"]
    assert fit["sigma"].item() == pytest.approx(0.2, abs=0.002)
