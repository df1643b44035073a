"""Who owns a store on a disk without locks. The runs are real processes whose `flock` fails."""

import errno
import os
import signal
import subprocess
import sys
import time

import psutil
import pytest

import sweepfarm
from sweepfarm._core import FileLock
from sweepfarm.farm import read_status
from sweepfarm.farm._ownership import liveness
from sweepfarm.farm._ownership.claim import Claim
from sweepfarm.farm._storage.store import Store

fcntl = pytest.importorskip("fcntl")

OWNER = """
import fcntl, socket, sys, time
from sweepfarm.farm._ownership.claim import Claim
from sweepfarm.farm._storage.store import Store

def fail(*_):
    raise OSError(int(sys.argv[2]), "no locks here")

fcntl.flock = fail
socket.gethostname = lambda: sys.argv[3]
with Claim(Store.create(sys.argv[1])) as claim:
    claim.begin()
    print("begun", flush=True)
    time.sleep(120)
"""


def double(a):
    return 2 * a


def sweep(store):
    return sweepfarm.sweep(double, {"a": [1, 2]}, store=store, workers=0).value.values.tolist()


@pytest.fixture
def owner(store, monkeypatch):
    started = []

    def start(number, host):
        def fail(*_):
            raise OSError(number, os.strerror(number))

        monkeypatch.setattr(fcntl, "flock", fail)
        command = [sys.executable, "-c", OWNER, store, str(number), host]
        started.append(process := subprocess.Popen(command, stdout=subprocess.PIPE, text=True))
        assert process.stdout.readline() == "begun\n"
        return process

    yield start
    for process in started:
        process.kill()
        process.communicate()


def age_heartbeat(store, seconds):
    opened = Store(store)
    opened.write("run", opened.read("run") | {"heartbeat": time.time() - seconds})


def test_a_run_killed_on_this_machine_frees_its_store_at_once(owner, store):
    process = owner(errno.ENOLCK, liveness.socket.gethostname())
    with pytest.raises(sweepfarm.InputError, match=f"process {process.pid}"):
        sweep(store)
    process.kill()
    process.wait()
    assert sweep(store) == [2, 4]


def test_a_run_killed_elsewhere_is_described_alike_until_its_heartbeat_is_old(owner, store):
    process = owner(errno.ENOSYS, "node7")
    with pytest.raises(sweepfarm.InputError, match="another run is writing"):
        sweep(store)
    process.kill()
    process.wait()
    age_heartbeat(store, 50)
    with pytest.raises(sweepfarm.InputError) as refusal:
        sweep(store)
    for said in (str(refusal.value), read_status(store).reason, liveness.cancel_run(store)):
        assert f"process {process.pid} on node7 has been silent" in said
        assert "the store is free in" in said
    age_heartbeat(store, 121)
    assert read_status(store).state == "dead"
    assert sweep(store) == [2, 4]


def test_a_lock_with_no_run_behind_it_is_not_said_to_be_cancellable(store):
    with Claim(Store.create(store)), pytest.raises(sweepfarm.InputError) as refusal:
        sweep(store)
    assert "yet to begin" in str(refusal.value)
    assert "sweepfarm cancel" not in str(refusal.value)


def test_a_lock_that_binds_one_machine_does_not_displace_a_run_begun_on_another(store):
    with Claim(opened := Store.create(store)) as claim:
        elsewhere = liveness.process_record() | {"machine": "node7", "token": "theirs"}
        opened.write("run", elsewhere | {"state": "running"})
        with pytest.raises(sweepfarm.InputError, match="another run is writing"):
            claim.begin()


def test_a_process_that_may_not_be_looked_at_is_judged_by_its_heartbeat(monkeypatch):
    def hidden(_):
        raise psutil.AccessDenied

    record = liveness.process_record()
    monkeypatch.setattr(psutil, "Process", hidden)
    assert liveness.is_alive(record)
    assert not liveness.is_alive(record | {"heartbeat": 0.0})


def test_a_forked_child_does_not_keep_a_dead_parents_lock(tmp_path):
    program = (
        "import os, sys, time; from sweepfarm._core import FileLock\n"
        "FileLock(sys.argv[1]).acquire()\n"
        "if not os.fork(): print(os.getpid(), flush=True); time.sleep(60)\n"
        "os._exit(0)"
    )
    lock = FileLock(path := tmp_path / "lock")
    with subprocess.Popen([sys.executable, "-c", program, path], stdout=subprocess.PIPE) as parent:
        child = int(parent.stdout.readline())
    try:
        assert lock.acquire() == "held"
    finally:
        os.kill(child, signal.SIGKILL)
        lock.release()
