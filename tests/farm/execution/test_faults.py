"""Faults in real processes. The study logs each call, so skipped work can be counted."""

import functools
import os
import random
import signal
import socket
import subprocess
import sys
import time
from collections import Counter

import psutil
import pytest
import xarray as xr

import sweepfarm
from sweepfarm.farm import read_status
from sweepfarm.farm._clusters.placement import Placement
from sweepfarm.farm._execution.work import Errand

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="uses POSIX signals")

STUDY = """
import ctypes, os, re, time

def study(rng, i):
    with open(os.environ["CALLS"], "a") as log:
        log.write(f"{i} {os.getpid()}\\n")
    fault = dict(each.split(":") for each in os.environ.get("FAULTS", "").split()).get(str(i))
    if fault == "segfault":
        ctypes.string_at(0)
    if fault == "memory":
        hoard = b"x" * 900_000_000
    if fault in ("sleep", "memory"):
        time.sleep(600)
    if fault == "hold-the-gil":
        re.match("(a+)+b", "a" * 100)
    time.sleep(float(os.environ.get("PAUSE", 0)))
    return {"x": rng.random(), "v": rng.random(int(os.environ.get("LENGTH", 2)))}
"""
JOB = """
[stages.main]
study = "faulty_study:study"
over = { i = { start = 0, stop = 299, step = 1 } }
"""


class Farm:
    def __init__(self, folder):
        self.folder, self.store, self.log = folder, folder / "job.zarr", folder / "calls"
        self.started = []
        (folder / "faulty_study.py").write_text(STUDY)
        (folder / "job.toml").write_text(JOB)
        self.log.touch()

    def spawn(self, *arguments, preexec_fn=None, **variables):
        process = subprocess.Popen(
            [sys.executable, *map(str, arguments)],
            env=os.environ | {"CALLS": str(self.log), **variables},
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
            preexec_fn=preexec_fn,
        )
        self.started.append(process)
        return process

    def start(self, *options, **variables):
        job = self.folder / "job.toml"
        return self.spawn(
            "-m", "sweepfarm", "run", job, "--store", self.store, *options, **variables
        )

    def calls(self):
        return [tuple(map(int, line.split())) for line in self.log.read_text().splitlines()]

    def done(self):
        if not (self.store / "sweepfarm/stages/main.json").exists():
            return set()
        stage = sweepfarm.open_results(self.store)["main"]
        return set(stage.i.values[stage.status.values == 1].tolist())

    def wait_for(self, count):
        until(lambda: len(self.done()) >= count)

    def resume_and_check(self, accept_code=False, **settings):
        """Exactly the unfinished cells are computed, and the result is an undisturbed run's."""
        done, before = self.done(), len(self.calls())
        resumed = sweepfarm.run(
            self.folder / "job.toml",
            self.store,
            workers=0,
            settings=settings,
            accept_code=accept_code,
        )
        computed = sorted(i for i, pid in self.calls()[before:] if pid == os.getpid())
        assert computed == sorted(set(resumed["main"].i.values.tolist()) - done)
        undisturbed = sweepfarm.run(self.folder / "job.toml", workers=0, settings=settings)
        xr.testing.assert_identical(resumed, undisturbed)


def until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.1)


def all_ended(processes):
    def ended(process):
        try:
            return process.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    return all(map(ended, processes))


@pytest.fixture
def farm(tmp_path, monkeypatch):
    made = Farm(tmp_path)
    monkeypatch.setenv("CALLS", str(made.log))
    yield made
    for process in made.started:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
        process.communicate()


def test_a_killed_worker_costs_no_cell(farm):
    process = farm.start("--workers", 2, PAUSE="0.02")
    farm.wait_for(20)
    done = farm.done()
    os.kill(farm.calls()[-1][1], signal.SIGKILL)
    process.communicate(timeout=120)
    assert (process.returncode, len(farm.done())) == (0, 300)
    counts = Counter(i for i, _ in farm.calls())
    assert {counts[i] for i in done} == {1}
    farm.resume_and_check()


NO_LOCKS = """
import errno, fcntl

def fail(*_):
    raise OSError(errno.ENOLCK, "No locks available")

fcntl.flock = fcntl.lockf = fail
"""
LOST_TOGETHER = """
import os, pathlib, sys, time, sweepfarm

def study(i, log):
    def calls():
        return pathlib.Path(log).read_text().split()

    with open(log, "a") as file:
        file.write(f"{i}\\n")
    attempt, deadline = calls().count(str(i)), time.monotonic() + 60
    while len(calls()) < 2 * attempt and time.monotonic() < deadline:
        time.sleep(0.05)
    if attempt == 1:
        os.kill(os.getpid(), 9)
    return len(calls())

results = sweepfarm.sweep(study, {"i": [0, 1]}, fixed={"log": sys.argv[1]}, workers=2)
print(results.value.values)
"""


def test_workers_lost_together_have_their_cells_retried_together_on_disks_without_locks(farm):
    (farm.folder / "sitecustomize.py").write_text(NO_LOCKS)
    path = os.pathsep.join([str(farm.folder), *sys.path])
    process = farm.spawn("-c", LOST_TOGETHER, farm.log, PYTHONPATH=path)
    output, errors = process.communicate(timeout=150)
    assert output == "[4. 4.]\n", errors


@pytest.mark.parametrize("victims", ["os.getpid()", "*others, os.getpid()"])
def test_a_crash_is_told_from_the_loss_of_a_host(victims):
    with Placement(workers=2).open(print) as (executor, _):
        until(lambda: executor.slots() == 2)
        pids = set(executor._connection.client().run(os.getpid).values())
        program = (
            f"import os; others = {pids} - {{os.getpid()}}\nfor p in [{victims}]: os.kill(p, 9)"
        )
        executor.submit(Errand("run", None, functools.partial(exec, program, {})))
        ended = []
        until(lambda: ended.extend(executor.wait()) or ended)
    assert ended[0][1].took_idle_workers == ("others" in victims)


def test_a_live_store_is_readable_and_refused_and_a_killed_drivers_is_not(farm, cli):
    process = farm.start("--workers", 2, PAUSE="0.1")
    farm.wait_for(10)
    family = psutil.Process(process.pid).children(recursive=True)
    sockets = [each for p in [psutil.Process(process.pid), *family] for each in p.net_connections()]
    assert {each.laddr.ip for each in sockets if each.status == "LISTEN"} == {"127.0.0.1"}
    partial = sweepfarm.open_results(farm.store)["main"]
    assert (partial.x.notnull() == (partial.status == 1)).all()
    second = cli("run", farm.folder / "job.toml", "--store", farm.store)
    assert (second.status, f"process {process.pid}" in second.err) == (2, True)
    process.kill()
    until(lambda: all_ended(family))
    assert read_status(farm.store).state == "dead"
    farm.resume_and_check()


@pytest.mark.parametrize("how", ["ctrl-c", "cancel"])
def test_stopping_keeps_what_is_done_and_leaves_no_process(farm, cli, how):
    # A shell starts a background job, as this suite may be, with Ctrl-C ignored.
    heed = functools.partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    process = farm.start("--workers", 2, preexec_fn=heed, PAUSE="0.02", FAULTS="40:sleep")
    until(lambda: 40 in dict(farm.calls()))
    farm.wait_for(20)
    family = psutil.Process(process.pid).children(recursive=True)
    if how == "cancel":
        assert "Cancelled" in cli("cancel", farm.store).out
    else:
        os.killpg(process.pid, signal.SIGINT)  # As a terminal does.
    _, errors = process.communicate(timeout=60)
    assert process.returncode == 1
    assert "Run the same command to resume" in errors
    assert "Traceback" not in errors
    until(lambda: all_ended(family))
    assert read_status(farm.store).state == "stopped"
    farm.resume_and_check(accept_code=True)  # FAULTS has changed, which calls for evidence.


def test_a_killed_scheduler_stops_the_run_and_it_resumes(farm):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    address, quiet = (
        f"tcp://127.0.0.1:{port}",
        ["--host=127.0.0.1", "--dashboard-address=127.0.0.1:0"],
    )
    scheduler = farm.spawn("-m", "dask", "scheduler", f"--port={port}", *quiet)
    farm.spawn("-m", "dask", "worker", address, "--nthreads=1", "--no-nanny", *quiet, PAUSE="0.05")
    program = (
        "import sweepfarm, distributed\n"
        f"client = distributed.Client({address!r}, timeout=60)\n"
        f"sweepfarm.run({str(farm.folder / 'job.toml')!r}, {str(farm.store)!r}, client=client)"
    )
    driver = farm.spawn("-c", program)
    farm.wait_for(10)
    scheduler.kill()
    until(lambda: read_status(farm.store).state == "stopped")
    assert "scheduler was lost" in read_status(farm.store).reason
    driver.kill()
    farm.resume_and_check()


def test_a_disk_that_takes_no_more_stops_the_run_and_it_resumes(farm, monkeypatch):
    import resource

    def small_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (400_000, 400_000))

    monkeypatch.setenv("LENGTH", "500")
    process = farm.start("--workers", 0, PAUSE="0.01", preexec_fn=small_files)
    _, errors = process.communicate(timeout=120)
    assert (process.returncode, "Traceback" in errors) == (1, False)
    assert "could not write to" in errors
    assert 0 < len(farm.done()) < 300
    farm.resume_and_check()


def test_cells_that_kill_or_hang_their_worker_fail_alone(farm):
    faults = "17:segfault 25:sleep"
    options = ["--set=stages.main.timeout=2", "--set=stages.main.over.i.stop=39"]
    process = farm.start("--workers", 2, *options, FAULTS=faults)
    _, errors = process.communicate(timeout=150)
    assert (process.returncode, "Traceback" in errors) == (1, False)
    stage = sweepfarm.open_results(farm.store)["main"].compute()
    assert stage.i[stage.status != 1].values.tolist() == [17, 25]
    assert "killed its worker" in stage.failure_message[17].item()
    assert "time limit of 2 s" in stage.failure_message[25].item()


def test_a_cell_that_exhausts_its_workers_memory_fails_alone(farm):
    import resource

    def small_machine():  # Dask takes this for the memory; the kernel does not enforce it.
        resource.setrlimit(resource.RLIMIT_RSS, (700_000_000,) * 2)

    options = ["--workers", 1, "--set=stages.main.over.i=[0, 1]"]
    farm.start(*options, FAULTS="0:memory", preexec_fn=small_machine).communicate(timeout=150)
    assert sweepfarm.open_results(farm.store)["main"].status.values.tolist() == [2, 1]


def test_a_cell_that_holds_the_gil_past_its_limit_fails_alone(farm):
    options = ["--set=stages.main.timeout=0.5", "--set=stages.main.over.i=[0, 1]"]
    farm.start("--workers", 1, *options, FAULTS="0:hold-the-gil").communicate(timeout=150)
    assert sweepfarm.open_results(farm.store)["main"].status.values.tolist() == [2, 1]


def test_random_kills_and_growth_end_in_the_undisturbed_result(farm):
    chance = random.Random(7)
    values = chance.sample(range(1000), 60)
    for workers in (0, 2, 0, 0):
        values = sorted({*values, *chance.sample(range(1000), 60)})
        done, before = farm.done(), len(farm.calls())
        process = farm.start(
            "--workers", workers, f"--set=stages.main.over.i={values}", PAUSE="0.03"
        )
        enough = before + chance.randrange(1, 60)
        until(lambda enough=enough: len(farm.calls()) >= enough)
        os.killpg(process.pid, signal.SIGKILL)
        process.communicate()
        assert done <= farm.done()
        assert not done & {i for i, _ in farm.calls()[before:]}
    farm.resume_and_check(**{"stages.main.over.i": values})


def test_a_script_without_a_main_guard_works(farm):
    script = farm.folder / "script.py"
    script.write_text(
        "import sweepfarm\n"
        "del __spec__\n"  # As IPython's %reset does.
        "SCALE = 3\n"
        "def study(a): return a * SCALE\n"
        "print(sweepfarm.sweep(study, {'a': [1, 2]}, workers=1).value.values)\n"
    )
    assert farm.spawn(script).communicate(timeout=120)[0] == "[3. 6.]\n"
