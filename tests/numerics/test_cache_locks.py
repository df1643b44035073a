"""The kernel cache on disks without locks, and beside a process that stops while it compiles."""

import errno
import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="makes flock fail")

PROGRAM = """
import fcntl, os, sys, time
from sweepfarm._numerics import cache, kernel

def fail(*_):
    raise OSError(int(sys.argv[1]), "no locks here")

def stall(*_):
    print("compiling", flush=True)
    time.sleep(120)

if int(sys.argv[1]):
    fcntl.flock = fail
if "stall" in sys.argv:
    cache._announce_compilation = stall
cache._patience = min(cache._patience, 0.2) if "impatient" in sys.argv else 600

@kernel
def twice(x):
    return 2 * x

print(twice(1.5), twice(2), sum(twice.stats.cache_hits.values()))
"""


@pytest.fixture
def start(tmp_path):
    (script := tmp_path / "program.py").write_text(PROGRAM)
    environment, started = os.environ | {"SWEEPFARM_CACHE_DIR": str(tmp_path / "cache")}, []

    def launch(*arguments):
        command = [sys.executable, script, *map(str, arguments)]
        started.append(subprocess.Popen(command, env=environment, stdout=-1, text=True))
        return started[-1]

    yield launch
    for process in started:
        process.kill()
        process.communicate()


def printed(process):
    return process.communicate(timeout=100)[0].split()


def test_without_locks_a_kill_during_compilation_hangs_nobody_and_code_is_still_kept(start):
    victim = start(errno.ENOSYS, "stall")
    assert victim.stdout.readline() == "compiling\n"
    victim.kill()
    assert printed(start(errno.ENOSYS)) == ["3.0", "4", "0"]
    assert printed(start(errno.ENOLCK)) == ["3.0", "4", "2"]


def test_a_frozen_compiler_is_not_waited_for_and_crossed_files_are_not_run(start, tmp_path):
    assert start(0, "stall").stdout.readline() == "compiling\n"
    assert printed(start(0, "impatient")) == ["3.0", "4", "0"]
    first, second = (tmp_path / "cache").rglob("*.nbc")
    contents = first.read_bytes(), second.read_bytes()
    first.write_bytes(contents[1])  # As two writers without a lock can leave them.
    second.write_bytes(contents[0])
    assert printed(start(0, "impatient")) == ["3.0", "4", "0"]
