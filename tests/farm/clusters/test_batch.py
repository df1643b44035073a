"""Batch systems: a real SLURM where there is one, and stand-in commands for all four."""

import contextlib
import os
import re
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest

import sweepfarm
from sweepfarm.farm import read_status
from sweepfarm.farm._clusters import pool
from sweepfarm.farm._clusters.batch import driver_job, job_class, worker_options
from sweepfarm.farm._clusters.spec import load_cluster
from sweepfarm.farm._execution import connection, executors
from sweepfarm.farm._ownership.liveness import request_cancel
from sweepfarm.farm._storage.store import Store

HERE = Path(__file__).parent
COMMANDS = ["sbatch", "squeue", "scancel", "qsub", "qstat", "qdel", "bsub", "bjobs", "bkill"]


def cluster(kind, workers=1, more=""):
    return f'kind = "{kind}"\nworkers = {workers}\nmemory = "2GB"\ninterface = "lo"\n{more}'


@pytest.fixture
def queue(tmp_path, monkeypatch):
    (folder := tmp_path / "queue").mkdir()
    for name in COMMANDS:
        (folder / name).symlink_to(HERE / "stand_in_queue.sh")
    monkeypatch.setenv("PATH", f"{folder}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setattr(pool, "_ASK_EVERY", 0.5)
    yield folder
    for job in folder.glob("*.job"):
        with contextlib.suppress(OSError, ValueError):
            os.killpg(int(job.read_text()), signal.SIGKILL)


@pytest.mark.parametrize(
    ("kind", "directive"),
    [
        ("slurm", "#SBATCH -t 01:30:00"),
        ("pbs", "#PBS -l walltime=01:30:00"),
        ("sge", "#$ -l h_rt=01:30:00"),
        ("lsf", "#BSUB -W 01:30\n"),
    ],
)
def test_a_submission_that_waits_is_told_from_one_that_is_gone(
    kind, directive, queue, project, cli
):
    (queue / "hold").touch()
    file = project.cluster(cluster(kind, more='[driver]\nwalltime = "90m"'))
    submit = ["submit", project.job, "--store", project.store, "--cluster", file]
    driver, workers = cli(*submit, "--dry-run").out.split("For each job of workers")
    assert (directive in driver, "sweepfarm-workers" in workers) == (True, True)
    assert not project.store.exists()
    assert cli(*submit).status == 0
    ended = cli("status", project.store)
    assert (ended.status, ended.out.startswith(f"Queued as {kind} job")) == (0, True)
    assert "is queued for it" in cli("run", project.job, "--store", project.store).err
    assert "Cancelled" in cli("cancel", project.store).out
    assert (read_status(project.store).state, list(queue.glob("*.job"))) == ("stopped", [])

    assert cli(*submit).status == 0
    next(queue.glob("*.job")).unlink()
    ended = cli("status", project.store, "--watch")
    assert (ended.status, "ended before the run began" in ended.out) == (1, True)
    assert cli("run", project.job, "--store", project.store, "--workers", 0).status == 0
    assert not (project.store / "sweepfarm/submitted").exists()


@pytest.mark.parametrize(
    ("keys", "workers", "driver"),
    [
        ({}, ["-S /bin/bash", "-pe smp 4"], ["-S /bin/bash"]),
        ({"cores": 1}, ["-S /bin/bash"], ["-S /bin/bash"]),
        ({"parallel_environment": "mp"}, ["-S /bin/bash", "-pe mp 4"], ["-S /bin/bash"]),
        ({"directives": ["-pe mp 4", "-S /bin/sh"]}, ["-pe mp 4", "-S /bin/sh"], ["-S /bin/sh"]),
        (
            {"jobqueue": {"shebang": "#!/opt/bash -l"}, "cores": 1},
            ["-S /opt/bash"],
            ["-S /opt/bash"],
        ),
        ({"kind": "pbs"}, ["-S /bin/bash"], ["-S /bin/bash"]),
        ({"kind": "lsf"}, [], []),
    ],
)
def test_scripts_name_their_shell_and_on_sge_their_slots(keys, workers, driver):
    usual = {"kind": "sge", "workers": 4, "cores": 4, "memory": "2GB", "interface": "lo"}
    spec = load_cluster(usual | keys)
    job = job_class(spec)("tcp://scheduler", name="workers1", **worker_options(spec, None))
    for each, expected in ((job, workers), (driver_job(spec, None, []), driver)):
        assert re.findall(r"^#\S+ (-(?:S|pe) .*)", each.job_script(), re.MULTILINE) == expected


def test_a_parallel_environment_is_one_name_and_only_for_sge(project, cli):
    for kind, name, words in (("sge", "smp 4", "qconf -spl"), ("slurm", "smp", "only for SGE")):
        file = project.cluster(cluster(kind, more=f'parallel_environment = "{name}"'))
        ended = cli("run", project.job, "--cluster", file)
        assert (ended.status, words in ended.err) == (2, True)


def test_loading_dask_jobqueue_leaves_ctrl_c_alone(monkeypatch):
    for name in [name for name in sys.modules if name.startswith("dask_jobqueue")]:
        monkeypatch.delitem(sys.modules, name)
    handler = signal.getsignal(signal.SIGINT)
    job_class(load_cluster(HERE.parents[2] / "cluster/slurm/cluster.toml"))
    assert signal.getsignal(signal.SIGINT) is handler


def test_a_driver_that_cannot_start_is_seen_from_the_store_alone(queue, project, cli, processes):
    file = project.cluster(cluster("slurm", more='python = "/no/such/python"'))
    assert cli("submit", project.job, "--store", project.store, "--cluster", file).status == 0
    processes.until(lambda: (project.store / "sweepfarm/exit.json").exists())
    (queue / "squeue").unlink()
    assert "with exit status 127" in cli("status", project.store).out
    assert "/no/such/python" in cli("logs", project.store).out


def test_a_cancelled_submission_that_starts_anyway_does_nothing(queue, project, cli):
    (queue / "hold").touch()
    file = project.cluster(cluster("slurm"))
    cli("submit", project.job, "--store", project.store, "--cluster", file)
    cli("cancel", project.store)
    late = subprocess.run(["bash", next(queue.glob("*.sh"))], capture_output=True, text=True)
    assert (late.returncode, "cancelled" in late.stderr) == (1, True)
    assert (read_status(project.store).state, project.done()) == ("stopped", 0)


def test_refusals_and_workers_that_cannot_start_are_reported_at_once(queue, project, cli):
    file = project.cluster(cluster("slurm", more='python = "/no/such/python"'))
    ended = cli("run", project.job, "--cluster", file)
    assert (ended.status, "ended before they connected" in ended.err) == (1, True)
    assert "/no/such/python" in ended.err
    (queue / "refuse").touch()
    ended = cli("run", project.job, "--cluster", file)
    assert (ended.status, "no such queue" in ended.err) == (1, True)
    ended = cli("submit", project.job, "--cluster", file, "--store", project.store)
    assert (ended.status, "no such queue" in ended.err) == (2, True)
    assert read_status(project.store).state == "stopped"


def test_a_queue_that_never_starts_workers_is_left_empty(queue, project, cli):
    (queue / "hold").touch()
    file = project.cluster(cluster("sge", 5, 'cores = 2\nwait = "2s"\nwalltime = "1h"'))
    ended = cli("run", project.job, "--cluster", file)
    assert (ended.status, "no workers for 2.0 s" in ended.err) == (1, True)
    scripts = [script.read_text() for script in queue.glob("*.sh")]
    assert (len(scripts), list(queue.glob("*.job"))) == (3, [])
    assert "--lifetime=3300s" in scripts[0]


def test_a_submitted_job_starts_its_own_workers(queue, project, cli, processes):
    file = project.cluster(cluster("pbs"))
    assert cli("submit", project.job, "--store", project.store, "--cluster", file).status == 0
    assert cli("status", project.store, "--watch").status == 0
    project.assert_as_local()
    processes.until(lambda: not list(queue.glob("*.job")))
    assert not list(Path("sweepfarm-logs").glob(".keys*"))


def test_an_adaptive_cluster_grows_and_replaces_a_job_that_ends(
    queue, project, monkeypatch, processes
):
    monkeypatch.setattr(connection, "_WORTH_A_WORKER", 1.0)
    monkeypatch.setattr(executors, "_START_UP", 600.0)
    setup = f'setup = ["export PAUSE=0.5 HOLD={project.hold(20)}"]'
    file = project.cluster(cluster("lsf", "{ min = 0, max = 2 }", setup))
    with ThreadPoolExecutor(1) as thread, contextlib.ExitStack() as cleanup:
        cleanup.callback(project.hold, None)
        run = thread.submit(sweepfarm.run, project.job, project.store, cluster=file)
        processes.until(
            lambda: len(list(queue.glob("*.job"))) == 2 or (run.done() and run.result())
        )
        processes.until(project.done)
        first = min(queue.glob("*.job"), key=lambda job: job.stat().st_mtime)
        family = psutil.Process(int(first.read_text())).children(recursive=True)
        sockets = [each for p in [psutil.Process(), *family] for each in p.net_connections()]
        assert {each.laddr.ip for each in sockets if each.status == "LISTEN"} == {"127.0.0.1"}
        subprocess.run(["bkill", first.stem], check=True)
        processes.until(lambda: len(list(queue.glob("*.sh"))) == 3)
        request_cancel(Store(project.store))
        with pytest.raises(sweepfarm.SweepfarmWarning, match="cancelled"):
            run.result()
    processes.until(lambda: not list(queue.glob("*.job")))
    sweepfarm.run(project.job, project.store, workers=0)
    project.assert_as_local()


ON_SLURM = """
set -ex
farm() { "$PYTHON" -m sweepfarm "$@"; }
submit() { farm submit "$JOB" --store "$STORE" --cluster "$CLUSTER"; }

scontrol update PartitionName=main State=DOWN
submit
farm status "$STORE" | grep "Queued as slurm job"
scancel --name sweepfarm-driver
farm status "$STORE" | grep "ended before the run began"

scontrol update PartitionName=main State=UP
submit
farm status "$STORE" --watch
for _ in {1..120}; do [[ -z $(squeue --noheader) ]] && break; sleep 0.5; done
[[ -z $(squeue --noheader) ]]
scontrol show jobs --oneliner
"""


def test_a_real_slurm(project):
    path = f"{os.environ['PATH']}:/usr/sbin:/sbin"
    if not all(shutil.which(name, path=path) for name in ("slurmctld", "slurmd", "munged", "ip")):
        pytest.skip("needs Debian's slurm-wlm, munge and iproute2")
    if os.getuid() or subprocess.run(["unshare", "--net", "true"]).returncode:
        pytest.skip("needs root, to make a network namespace")
    folder = HERE.parents[2] / "cluster/slurm"
    variables = {
        "PYTHON": sys.executable,
        "JOB": str(project.job),
        "STORE": str(project.store),
        "CLUSTER": str(folder / "single-node.toml"),
    }
    ended = subprocess.run(
        [folder / "single-node.sh", "timeout", "300", "bash", "-c", ON_SLURM],
        env=os.environ | variables,
        capture_output=True,
        text=True,
    )
    assert ended.returncode == 0, ended.stdout + ended.stderr
    assert re.search("JobName=sweepfarm-driver .*JobState=COMPLETED", ended.stdout)
    assert "JobName=sweepfarm-workers" in ended.stdout
    project.assert_as_local()
