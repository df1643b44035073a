"""Names that other systems, or later libraries, may lack. This is no run on those systems."""

import logging
import multiprocessing.resource_tracker
import multiprocessing.spawn
import os
import pickle
import subprocess
import sys
import types

import cloudpickle
import dask
import distributed
import numba
import pytest

from sweepfarm.farm._clusters import local, warm
from sweepfarm.farm._code import caches, internals, process_state, shipping
from sweepfarm.farm._execution import randomness

# Only sweepfarm's imports are altered: its libraries really are on this system.
AS_ON_WINDOWS = """
import builtins, fcntl, os, signal, sys, types

LACKING = {
    os: "fork register_at_fork killpg setsid getpgid getuid geteuid sched_getaffinity uname "
    "fchmod mkfifo getloadavg sysconf wait O_NONBLOCK",
    signal: "SIGKILL SIGHUP SIGALRM SIGUSR1 SIGCHLD SIGPIPE SIGSTOP alarm setitimer ITIMER_REAL "
    "pthread_sigmask SIG_BLOCK",
    sys: "",
}

def no_proc(path):
    raise FileNotFoundError(path)

class Lesser(types.ModuleType):
    def __getattr__(self, name):
        if name in LACKING[real := sys.modules[self.__name__]].split():
            raise AttributeError(name)
        return getattr(real, name)

lesser = {each.__name__: Lesser(each.__name__) for each in LACKING}
lesser["os"].name, lesser["os"].readlink, lesser["sys"].platform = "nt", no_proc, "win32"
lesser["msvcrt"] = types.SimpleNamespace(
    LK_NBLCK=fcntl.LOCK_EX | fcntl.LOCK_NB,
    LK_UNLCK=fcntl.LOCK_UN,
    locking=lambda handle, mode, _: fcntl.flock(handle, mode),
)
usual = builtins.__import__

def importing(name, globals=None, *others, **keywords):
    importer = str((globals or {}).get("__name__"))
    # This disk cannot follow Windows' spelling of paths, which test_paths checks.
    if importer.startswith("sweepfarm") and not importer.endswith("._storage.disk"):
        if name in ("fcntl", "resource", "pwd", "grp", "termios"):
            raise ModuleNotFoundError(name)
        if name in lesser:
            return lesser[name]
    return usual(name, globals, *others, **keywords)

builtins.__import__ = importing
"""
LOCAL_RUNS = """
import sys, time, sweepfarm
from sweepfarm._core import locks
from sweepfarm.cli import main

def study(a):
    time.sleep(a)
    return a

assert hasattr(locks, "msvcrt")
print(sweepfarm.sweep(study, {"a": [0, 0.01]}, store="s.zarr", workers=1).value.values)
print(sweepfarm.sweep(study, {"a": [0, 0.6]}, timeout=0.5, workers=0).status.values)
sys.argv[1:] = ["status", "s.zarr"]
main()
"""


@pytest.mark.skipif(sys.platform == "win32", reason="every other test is this one")
def test_a_local_run_uses_no_name_that_windows_lacks(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(AS_ON_WINDOWS)
    ended = subprocess.run(
        [sys.executable, "-c", LOCAL_RUNS],
        env=os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), *sys.path])},
        cwd=tmp_path,
        capture_output=True,
        text=True,
        timeout=150,
    )
    assert ended.returncode == 0, ended.stderr
    assert ended.stdout.splitlines()[:2] == ["[0.   0.01]", "[1 2]"]


def test_many_workers_may_open_more_files_than_macos_allows_at_first():
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_NOFILE)
    try:
        resource.setrlimit(resource.RLIMIT_NOFILE, (256, before[1]))
        local._allow_open_files(24)
        assert resource.getrlimit(resource.RLIMIT_NOFILE)[0] == 1024
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, before)


@pytest.fixture
def notes(caplog):
    internals._say_missing.cache_clear()
    with caplog.at_level(logging.WARNING, "sweepfarm"):
        yield lambda: caplog.messages


def start_without_main():
    with local._without_main_module():
        pass


def adopt_new_kernels():
    process_state.adopt_settings({process_state.KERNELS: process_state._kernels_in_use[0] + 1})


@pytest.mark.skipif(sys.platform == "win32", reason="workers are not kept there")
@pytest.mark.parametrize(
    ("owner", "name", "use"),
    [
        (subprocess, "_args_from_interpreter_flags", warm.idle_seconds),
        (multiprocessing.spawn, "get_executable", warm.idle_seconds),
        (cloudpickle.cloudpickle, "_DYNAMIC_CLASS_TRACKER_BY_ID", warm.idle_seconds),
        (multiprocessing.spawn, "get_preparation_data", start_without_main),
        (multiprocessing.resource_tracker, "ensure_running", local.start_resource_tracker),
        (numba._helperlib, "rnd_get_np_state_ptr", randomness._numba_helpers),
        (numba.core.dispatcher.Dispatcher, "_memo", adopt_new_kernels),
    ],
)
def test_a_private_name_is_there_and_its_loss_costs_one_note(owner, name, use, notes, monkeypatch):
    use()
    assert not notes()
    holders = getattr(owner, "__mro__", [owner])
    owner = next(each for each in holders if name in vars(each))
    monkeypatch.delattr(owner, name)
    assert not use()
    assert not use()
    assert [name in each for each in notes()] == [True]


def test_a_users_kernel_cache_of_another_make_is_left_alone(notes):
    kernel = types.SimpleNamespace(_cache=types.SimpleNamespace(cache_path="somewhere"))
    assert caches._disk_cache(kernel) is None
    assert "cache=True" in notes()[0]


def test_code_travels_without_cloudpickles_table(monkeypatch):
    table = {k: v for k, v in shipping._Pickler.dispatch_table.items() if k is not types.CodeType}
    monkeypatch.setattr(shipping._Pickler, "dispatch_table", table)
    *_, pickled = pickle.loads(shipping.pickle_by_value(lambda n: [2 * i for i in range(n)], []))
    assert pickle.loads(pickled)(3) == [0, 2, 4]


def test_dask_knows_every_setting_and_name_that_we_rely_on():
    """It ignores a setting that it does not know."""
    for key in (*local.SETTINGS, "distributed.nanny.pre-spawn-environ"):
        dask.config.get(key, config=dask.config.merge(*dask.config.defaults))
    assert {"close_gracefully", "pid"} <= set(dir(distributed.Nanny))
    assert distributed.KilledWorker("task", None, 3).allowed_failures == 3
