"""Checks of the commands that a test must not run: installers, containers and real clusters."""

import importlib
import re
import shlex
import tomllib
from pathlib import Path

import pytest

from tests.docs.blocks import ROOT

ONLY_THEIR_FILES = {"apt-get", "cd", "docker", "jupyter", "kubectl"}


def check_other_program(words):
    """What it names of this project exists, and Dask would take its options and settings."""
    program, *rest = words
    for word in words:
        if re.match(r"(cluster|docs|jobs|notebooks|tests)(/|$)", word):
            assert (ROOT / word).exists()
    if program == "make":
        makefile = (ROOT / "Makefile").read_text(encoding="utf-8")
        for target in (each for each in rest if "=" not in each):
            assert f"\n{target}:" in makefile, f"the Makefile has no {target}"
    elif program == "pip":
        project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
        for extras in re.findall(r"\[(.*?)\]", " ".join(rest)):
            assert set(extras.split(",")) <= set(project["optional-dependencies"])
    elif program == "dask":
        module = importlib.import_module(f"distributed.cli.dask_{rest[0]}")
        module.main.make_context(rest[0], rest[1:])
    elif program == "export":
        import dask.config
        import distributed  # noqa: F401  It adds its settings.

        for name in re.findall(r"DASK_(\w+)=", " ".join(rest)):
            dask.config.get(name.lower().replace("__", "."))
    elif program == "python" and rest[0] == "-m":
        assert importlib.util.find_spec(rest[1])
    elif program not in ONLY_THEIR_FILES and not (ROOT / Path(program)).is_file():
        pytest.fail(f"nothing checks `{shlex.join(words)}`. If it is no command, mark it ```text.")
