import json
import sys
import warnings

import pytest

import sweepfarm
from sweepfarm import cli
from sweepfarm.market import read_quotes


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


def test_inspect_shows_the_checks_of_the_file_and_of_its_days(chain, write, run):
    path = write(chain().assign(kind=[1, 2] * 39, dte=7).to_csv(index=False))
    shown = run("inspect", path, "--rate", "12%")[1]
    for line in ("agreed   bid: ", "followed kind: ", "'1' is a call", "doubted  rate: "):
        assert line in shown
    shown = run("inspect", path, "--kind-code", "1=put", "--kind-code", "2=call")[1]
    assert "kind-contradicted on 2019-04-25" in shown


@pytest.mark.parametrize(
    ("content", "holds", "status"),
    [
        ("K,T,cp,mid,date\n90,0.5,C,12,2021-03-12\n100,0.5,C,6,2021-03-12\n", "option quotes", 0),
        ("K,T,cp,mid\n90,0.5,C,12\n100,0.5,C,6\n", "option quotes", 2),
        ("Date,2021-03-12\nSpot,50\n\n,90%,100%,110%\n1M,24,20,19\n", "option quotes", 0),
        (",90%,100%,110%\n1M,24,20,19\n1Y,23,21,20\n", "option quotes", 2),
        ("Date,Symbol,Close\n2021-03-12,ACME,1.5\n", "price history", 0),
        ("Date,600519,600036\n2021-03-12,1.5,2.5\n", "price history", 2),
    ],
)  # fmt: skip
@pytest.mark.filterwarnings("ignore::sweepfarm.SweepfarmWarning")
def test_inspect_and_calibrate_agree_on_what_a_file_is(write, run, content, holds, status):
    path = write(content)
    ended, shown, _ = run("inspect", path, "--json")
    assert (json.loads(shown)["holds"], ended) == (holds, status)
    try:
        rows = len(read_quotes(path))
    except sweepfarm.InputError:
        rows = 0
    assert bool(rows) == ((holds, status) == ("option quotes", 0))


def test_the_options_of_a_table_are_flags_and_keys_of_a_job(write, run, tmp_path):
    path = write("Tenor,25,50,75\n3M,20,20,20\n1Y,20,20,20\n")
    market = {"date": "2021-03-12", "spot": 100, "rate": 0.02, "dividend": 0.01}
    given = {"smile_axis": "put-delta", "delta_convention": "forward", "atm_convention": "spot"}
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in (market | given).items()]
    assert "deltas are forward deltas" in run("inspect", path, *flags)[1]
    stage = {"study": "calibrate", "inputs": {"quotes": "q"}, "fixed": {"model": "black-scholes"}}
    job = {"data": {"q": {"quotes": str(path), **market, **given}}, "stages": {"fit": stage}}
    fit = sweepfarm.run(job, store=tmp_path / "out.zarr", workers=0)["fit"]
    assert (fit["sigma"].item(), fit["doubts"].item()) == (pytest.approx(0.2), "")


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
