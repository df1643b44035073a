"""A run across five hosts, which are network namespaces with no link to this machine's network.

Each lasts only as long as the processes in it, so nothing is left behind.
"""

import os
import shutil
import subprocess
import sys
import time

import pytest

HOSTS = ("scheduler", "driver", "sighted", "blind", "lost")
ADDRESS = {name: f"192.0.2.{number}" for number, name in enumerate(HOSTS, 1)}
SCHEDULER = f"tcp://{ADDRESS['scheduler']}:8786"
IP = shutil.which("ip", path=f"{os.environ['PATH']}:/usr/sbin:/sbin")
HIDING = ["unshare", "--mount", "sh", "-c", 'mount -t tmpfs none "$0" && exec "$@"']


class Network:
    """Every host has one cable to a switch, which has a namespace of its own."""

    def __init__(self, processes):
        self._processes = processes
        self._holders = {name: self._namespace() for name in ("switch", *HOSTS)}
        self.ip("switch", "link add hub up type bridge")
        for name in HOSTS:
            cable = f"link add {name} up master hub type veth peer name eth0"
            self.ip("switch", f"{cable} netns {self._holders[name]}")
            self.ip(
                name, "link set lo up", "link set eth0 up", f"addr add {ADDRESS[name]}/24 dev eth0"
            )

    def _namespace(self):
        pid, ours = self._processes.start("unshare", "--net", "sleep", 600).pid, "/proc/self/ns/net"
        self._processes.until(lambda: os.readlink(f"/proc/{pid}/ns/net") != os.readlink(ours), 20)
        return pid

    def _on(self, host):
        return ["nsenter", f"--net=/proc/{self._holders[host]}/ns/net"]

    def ip(self, host, *lines):
        command = [*self._on(host), IP, "-batch", "-"]
        subprocess.run(command, input="\n".join(lines), text=True, check=True)

    def connect(self, *hosts, connected):
        """At the switch, so that a host's packets vanish and it is told nothing."""
        self.ip(
            "switch", *(f"link set {e} {'master hub' if connected else 'nomaster'}" for e in hosts)
        )

    def start(self, host, *command, **variables):
        """The process, and its log."""
        log = self._processes.folder / f"process-{len(self._processes.started)}.log"
        return self._processes.start(*self._on(host), *command, **variables), log


@pytest.fixture
def network(processes):
    if not (IP and shutil.which("unshare") and shutil.which("nsenter")):
        pytest.skip("needs iproute2 and util-linux")
    trial = f"{IP} link add type bridge && {IP} link add type veth"
    tried = subprocess.run(
        ["unshare", "--net", *HIDING, processes.folder, "sh", "-c", trial],
        capture_output=True,
        text=True,
    )
    if tried.returncode:
        pytest.skip(f"cannot make network and mount namespaces: {tried.stderr.strip()}")
    return Network(processes)


def dask(role, host):
    listening = [f"--host={ADDRESS[host]}", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]
    return [sys.executable, "-m", f"distributed.cli.dask_{role}", *listening]


def test_cut_links_a_lost_host_and_a_blind_one_change_no_bit(network, project, processes, tmp_path):
    _, scheduler_log = network.start(
        "scheduler",
        *dask("scheduler", "scheduler"),
        DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES="0",
        DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP="11s",  # The least that Dask allows.
    )
    holds = [tmp_path / f"hold-{cell}" for cell in range(40)]
    for hold in holds:
        hold.touch()
    for host in ("sighted", "blind", "lost"):
        network.start(
            host,
            *([*HIDING, project.store.parent] if host == "blind" else []),
            *dask("worker", host),
            *[SCHEDULER, "--nthreads=1", "--no-nanny", f"--local-directory={tmp_path}"],
            PAUSE="0.3",
            HOLD=str(tmp_path / "hold") if host == "lost" else "",
        )
    processes.until(lambda: scheduler_log.read_text().count("Register worker") == 3)
    run = ["run", project.job, "--store", project.store, "--scheduler", SCHEDULER]
    driver, log = network.start("driver", sys.executable, "-m", "sweepfarm", *run)
    processes.until(lambda: project.done() or driver.poll() is not None)

    network.connect("driver", "blind", "lost", connected=False)
    for hold in holds:  # The lost host finishes its cell, and can tell nobody.
        hold.unlink()
    time.sleep(2)
    assert project.done() < 40
    network.connect("driver", "blind", connected=True)
    processes.until(lambda: "Remove worker" in scheduler_log.read_text())
    network.connect("lost", connected=True)

    assert driver.wait(120) == 0, log.read_text()
    assert "1 of 3 workers cannot see the store" in log.read_text()
    assert "marked as failed" in scheduler_log.read_text()  # So it was the farm that retried.
    project.assert_as_local()
