"""Local workers serve a process's next sweep only if they are as new, and end with it."""

import os
import subprocess
import sys

import psutil
import pytest

import sweepfarm

pytestmark = pytest.mark.skipif(os.name != "posix", reason="elsewhere no workers are kept")

NOTEBOOK = """
import importlib, os, pathlib, sys, warnings, numpy as np, sweepfarm
sys.dont_write_bytecode = True

def ask(study):
    found = sweepfarm.sweep(lambda: {"pid": os.getpid(), "value": study()}, workers=1)
    return found.pid.item(), found.value.item()

def imported():
    import mine
    return mine.RATE * mine.data

pathlib.Path("mine.py").write_text("RATE, data = 1, [int(open('data').read())][0]")
pathlib.Path("data").write_text("10")
first, value = ask(imported)
assert value == 10

pathlib.Path("mine.py").write_text("RATE, data = 2, [int(open('data').read())][0]")
importlib.reload(sys.modules["mine"])
assert ask(imported) == (first, 20)

def with_our_models():
    from sweepfarm.models import Heston
    return Heston(v0=0.04, kappa=1, theta=0.04, xi=0.5, rho=0).kappa

ask(with_our_models)
ask(lambda: warnings.simplefilter("error") or np.seterr(all="raise") and 0)
assert ask(lambda: np.float64(1) / 0) == (first, np.inf)

ask(lambda: setattr(np, "pi", 3) or 0)
second, value = ask(lambda: np.pi)
assert (second != first, value) == (True, np.pi)

os.environ["MY_RATE"] = "7"
assert ask(lambda: int(os.environ["MY_RATE"]))[1] == 7
print("ready", flush=True)
input()
"""


def test_workers_are_kept_but_never_stale_and_end_with_a_killed_process(tmp_path):
    (tmp_path / "notebook.py").write_text(NOTEBOOK)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "notebook.py"], cwd=tmp_path, **pipes) as process:
        assert process.stdout.readline() == "ready\n"
        family = psutil.Process(process.pid).children(recursive=True)
        process.kill()
    assert family
    _, alive = psutil.wait_procs(family, timeout=5)
    assert [each for each in alive if each.status() != psutil.STATUS_ZOMBIE] == []


def test_the_time_for_which_they_are_kept_is_checked(monkeypatch):
    monkeypatch.setenv("SWEEPFARM_KEEP_WORKERS", "no")
    with pytest.raises(sweepfarm.InputError, match="a number of seconds"):
        sweepfarm.sweep(lambda: 1)
