import codecs
import json
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from sweepfarm import open_results

STUDY = """
def study(rng, a, label="=1+1"):
    if a < 0:
        raise ValueError("negative")
    return {"x": 2 * a, "text": label, "v": rng.random(a)}
"""
JOB = """
seed = 1
[stages.main]
study = "command_study:study"
over = { a = [1, 2, 3] }
"""


@pytest.fixture
def job(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "command_study.py").write_text(STUDY)
    (tmp_path / "job.toml").write_text(JOB)
    return tmp_path / "job.toml"


def test_run_status_and_rerun(cli, job):
    assert cli("run", job, "--workers", 0).status == 0
    assert cli("status", "job.zarr").status == 0
    grown = cli("run", job, "--workers", 0, "--set", "stages.main.over.a=[-1, 1, 2, 3]")
    assert (grown.status, "1 failed with ValueError: negative" in grown.out) == (1, True)
    status = json.loads(cli("status", "job.zarr", "--json", "--watch").out)
    assert (status["state"], status["stages"]["main"]["done"]) == ("failed", 3)
    assert status["stages"]["main"]["failures"][0]["examples"] == ["a=-1"]
    rerun = cli("rerun", "job.zarr", "--where", "a=2", "--where", "a=-1", "--workers", 0)
    assert (rerun.status, rerun.out) == (0, "main: all 2 recomputed cells match to the bit.\n")
    assert "there is no a 9" in cli("rerun", "job.zarr", "--where", "a=9").err


def test_a_dry_run_counts_what_is_left_and_writes_nothing(cli, job, tmp_path):
    def row(*options):
        return cli("run", job, "--dry-run", *options).out.splitlines()[2].split()

    assert row()[:5] == ["main", "a", "3", "3", "3"]
    assert not (tmp_path / "job.zarr").exists()
    cli("run", job, "--workers", 0)
    assert row("--set", "stages.main.over.a=[1, 2, 3, 4]")[3:7] == ["4", "1", "196", "B"]


def test_export(cli, job):
    cli("run", job, "--workers", 0)
    assert "choose them with --variable: v" in cli("export", "job.zarr", "--output", "a.csv").err
    expected = {"a": [1, 2, 3], "status": ["done"] * 3, "x": [2, 4, 6], "text": ["'=1+1"] * 3}
    assert pd.read_csv("a.csv").to_dict("list") == expected
    stored = open_results("job.zarr")["main"]
    cli("export", "job.zarr", "--output", "a.parquet", "--variable", "v")
    np.testing.assert_array_equal(pd.read_parquet("a.parquet").v, stored.v.to_series().dropna())
    cli("export", "job.zarr", "--output", "a.nc")
    xr.testing.assert_equal(xr.load_dataset("a.nc"), stored.to_dataset())
    assert cli("export", "job.zarr", "--output", "a.xls").status == 2


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("seed", "sead", "sead: unknown key 'sead'. Did you mean 'seed'?"),
        ("over", "ovr", "stages.main.ovr: unknown key 'ovr'. Did you mean 'over'?"),
        ("study =", "studdy =", "Did you mean 'study'?"),
        ("= 1", "= 'one'", "seed: should be a valid integer"),
        ("{ a", "{ aa", "stages.main.over.aa: unknown parameter"),
        (":study", ":stdy", "Did you mean 'study'?"),
        ("command_study:study", "calibrat", "stages.main.study: unknown study 'calibrat'. Did you"),
        ("command_study:", "nowhere:", "cannot import 'nowhere'"),
        ("[1, 2, 3]", "{ start = 1, stop = 3, stp = 1 }", "Did you mean 'st"),
        ("over", "inputs = { label = 'mian' }\nover", "stages.main.inputs.label: unknown data"),
        ("over", "inputs = { label = { from = 'x', windw = 1 } }\nover", "Did you mean 'window'?"),
        ("seed = 1", "[data]\nx = { qoutes = 'a' }", "Did you mean 'quotes'?"),
        ("seed = 1", '[data]\nx = { quotes = "C:\\Users\\a.csv" }', "forward slashes"),
        ("[1, 2, 3]", "[1, 2", "not valid TOML"),
    ],
)
def test_a_mistake_in_a_job_gets_one_line_before_any_work(cli, job, tmp_path, old, new, message):
    job.write_text(JOB.replace(old, new))
    ended = cli("run", job)
    assert (ended.status, ended.err.count("\n")) == (2, 1)
    assert message in ended.err
    assert not (tmp_path / "job.zarr").exists()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_job_saved_on_windows(cli, job, encoding):
    job.write_bytes(codecs.encode(JOB.replace("\n", "\r\n"), encoding))
    assert cli("run", job, "--workers", 0).status == 0


def test_listings_and_missing_things(cli, job):
    assert "calibrate" in cli("studies").out
    assert "Root mean square error" in cli("studies", "calibrate").out
    assert "[stages.fit]" in cli("jobs", "demo").out
    assert "Did you mean 'demo'" in cli("run", "dmo").err
    for command in ("status", "cancel", "rerun", "verify"):
        assert cli(command, "nowhere.zarr").status == 2


def test_help_imports_nothing_heavy():
    program = (
        "import sys, atexit; from sweepfarm.cli import main; sys.argv[1:] = ['--help'];"
        "atexit.register(lambda: print({'numpy', 'pandas', 'dask'} & set(sys.modules))); main()"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).endswith("set()\n")


def test_the_closing_table_keeps_named_cases_apart(cli, job):
    axes = ["a={ start = 1, stop = 31, step = 1 }", "label=['one', 'two']"]
    ended = cli("run", job, "--workers", 0, *(f"--set=stages.main.over.{each}" for each in axes))
    rows = [line.split() for line in ended.out.splitlines()]
    assert ["one", "x", "32", "2", "32", "62", "0"] in rows
    assert ["two", "x", "32", "2", "32", "62", "0"] in rows


def test_show_chooses_the_tables_and_hides_no_failure(cli, job):
    other = '[stages.other]\nstudy = "command_study:study"\nover = { a = [-1, 2] }\n'
    job.write_text(JOB + other)
    refused = cli("run", job, "--workers", 0, "--show", "mian")
    assert (refused.status, "Did you mean 'main'" in refused.err) == (2, True)
    assert not job.with_suffix(".zarr").exists()
    out = cli("run", job, "--workers", 0, "--show", "main").out
    assert "main: command_study:study" in out
    assert "other: command_study:study" not in out
    assert "other: 1 failed with ValueError: negative" in out


@pytest.mark.parametrize("name", ["calibrate", "estimate"])
def test_help_begins_with_examples_and_a_few_options(cli, name):
    head, first, *rest = re.split(r"─ (?!Arguments)\w[\w ]+ ─", cli(name, "--help").out)
    assert head.count(f"sweepfarm {name} ") > 3
    flags = re.findall(r"^│ (--[\w-]+)", first, re.MULTILINE)
    assert flags[:3] == ["--model", "--store", "--underlying"]
    assert len(flags) <= 10
    assert "--recompute" in "".join(rest)


def test_an_option_that_heads_one_help_keeps_its_panel_in_another(cli):
    assert "--store" in cli("run", "--help").out.partition("The store")[2]
