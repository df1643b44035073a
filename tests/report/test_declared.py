"""Plots and doubts reach the report by declaration, whatever a study is called."""

import json
import re
import sys

import pytest

import sweepfarm
from sweepfarm import report
from sweepfarm.farm import read_status

OWN_PLOT = """
import sweepfarm
from sweepfarm import report


@report.plot_for("payoff")
def plot_payoff(data, figure, title="Payoff"):
    figure.add_subplot().plot(data.spot, data.payoff)
    figure.suptitle(title)


@sweepfarm.study(plots=[(plot_payoff, {"title": "Declared"}), "plot_output"])
def declaring(spot):
    return {"payoff": max(spot - 100, 0)}


def plain(spot):
    return {"payoff": max(spot - 100, 0)}
"""


@pytest.fixture
def own_stores(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "payoffs.py").write_text(OWN_PLOT)
    for name in ("declaring", "plain"):
        sweepfarm.sweep(f"payoffs:{name}", {"spot": [90, 110]}, store=f"{name}.zarr", workers=0)
    yield
    sys.modules.pop("payoffs", None)


def titles(page):
    return re.findall(r'alt="([^".]*)', page.read_text())


def test_a_new_plot_is_one_file_outside_the_package(own_stores):
    figure = sys.modules["payoffs"].plot_payoff("plain.zarr", where={"spot": [110]})
    assert figure.axes[0].lines[0].get_xydata().tolist() == [[110, 10]]
    assert titles(report.write_report("declaring.zarr")) == ["Declared", "payoff by spot"]
    assert titles(report.write_report("plain.zarr")) == ["payoff by spot"]
    added = report.plot("plain.zarr", plots=["payoffs:plot_payoff"])
    assert [each.get_suptitle() for each in added] == ["payoff by spot", "Payoff"]


def test_a_plot_that_suits_no_stage_is_not_left_out_in_silence(own_stores):
    misspelt = report.plot_for("pay_off")(lambda data, figure: None)
    with pytest.warns(sweepfarm.SweepfarmWarning, match="is not drawn"):
        assert len(report.plot("plain.zarr", plots=[misspelt])) == 1
    with pytest.warns(sweepfarm.SweepfarmWarning, match="is not drawn"):
        report.write_report("plain.zarr", plots=[misspelt])


def test_a_store_cannot_make_the_report_import_a_module(own_stores, cli, tmp_path):
    del sys.modules["payoffs"]
    assert "--plot payoffs:plot_payoff" in report.write_report("declaring.zarr").read_text()
    assert "payoffs" not in sys.modules
    assert cli("report", "declaring.zarr", "--plot", "payoffs:plot_payoff").status == 0
    assert titles(tmp_path / "declaring.html") == ["Declared", "payoff by spot"]
    assert "is not a plot" in cli("report", "plain.zarr", "--plot", "payoffs:plain").err


def doubtful(x):
    codes = ["", "on-bound", "on-bound,odd"][x]
    return {"y": x, "doubts": codes, "doubt_messages": f"on-bound: x is {x}.\nodd: <b>Try 4."}


def test_doubts_are_counted_in_the_last_line_and_stand_at_the_top(tmp_path, cli):
    store = tmp_path / "s.zarr"
    sweepfarm.sweep(doubtful, {"x": [0, 1, 2]}, store=store, workers=0)
    words = "Cells in doubt: 2 of 3 in sweep (on-bound 2, odd 1)."
    assert read_status(store).doubts_in_words == words
    for command in (["status"], ["report", "-o", tmp_path / "s.html"]):
        ended = cli(command[0], store, *command[1:])
        assert ended.status == 0
        assert words in ended.out.splitlines()[-1]
    first = json.loads(cli("status", store, "--json").out)["stages"]["sweep"]["doubts"][0]
    assert first == {
        "code": "on-bound",
        "message": "x is 1.",
        "count": 2,
        "examples": ["x=1", "x=2"],
    }
    page = (tmp_path / "s.html").read_text()
    assert page.index(words) < page.index("&lt;b&gt;Try 4.") < page.index("Every cell is done")


def test_a_sound_store_has_no_word_of_doubt(tmp_path, cli):
    sweepfarm.sweep(doubtful, {"x": [0]}, store=tmp_path / "s.zarr", workers=0)
    assert "in doubt" not in cli("status", tmp_path / "s.zarr").out
