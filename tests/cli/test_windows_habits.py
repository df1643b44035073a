"""What Windows does differently, played on any system."""

import io
import os
import sys
import tomllib
import types

import pytest
import typer.core

from sweepfarm._core import shell_word
from sweepfarm.cli import main
from sweepfarm.market import simulate_quotes
from sweepfarm.studies._internal import shipped_jobs


def test_a_job_printed_into_a_file_is_utf8_whatever_the_code_page(cli, monkeypatch):
    file = io.TextIOWrapper(io.BytesIO(), encoding="cp1252")
    monkeypatch.delenv("PYTHONIOENCODING", raising=False)
    monkeypatch.setattr(sys, "argv", ["sweepfarm", "jobs", "fiorentini-rolling"])
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", file)
        with pytest.raises(SystemExit):
            main()
    file.flush()
    printed = tomllib.loads(file.buffer.getvalue().decode())
    assert "León" in printed["description"]
    assert printed == tomllib.loads(shipped_jobs()["fiorentini-rolling"].read_text("utf-8"))


def test_globs_are_expanded_in_data_files_only(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(typer.core, "os", types.SimpleNamespace(**vars(os) | {"name": "nt"}))
    (tmp_path / "run2.zarr").mkdir()
    assert "run[2].zarr" in cli("status", "run[2].zarr").err
    for seed in (1, 2):
        simulate_quotes(1, seed=seed).to_csv(f"day{seed}.csv", index=False)
    assert cli("inspect", "day*.csv", "--json").out.count("\n") == 2


@pytest.mark.parametrize(
    ("platform", "text", "word"),
    [
        ("win32", r"C:\runs\fits.zarr", r"C:\runs\fits.zarr"),
        ("win32", r"C:\my runs\fits.zarr", r'"C:\my runs\fits.zarr"'),
        ("win32", "bid=Bid & Size", '"bid=Bid & Size"'),
        ("linux", "my runs/fits.zarr", "'my runs/fits.zarr'"),
    ],
)
def test_a_suggested_command_is_quoted_for_the_shell(platform, text, word, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", platform)
        quoted = shell_word(text)
    assert quoted == word
