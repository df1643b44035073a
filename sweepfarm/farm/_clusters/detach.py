"""Starting a driver as a process of its own, on a machine of the cluster."""

import os
import pickle
import subprocess
import sys
import tempfile
import threading
from collections.abc import Mapping
from pathlib import Path

from distributed import Client, Scheduler, Worker

from sweepfarm._core import InputError
from sweepfarm.farm._code.worker_check import ask_workers, checked_call
from sweepfarm.farm._execution.executors import unfit_workers
from sweepfarm.farm._ownership.claim import holds_store
from sweepfarm.farm._ownership.liveness import process_record
from sweepfarm.farm._storage.records import ProcessRecord
from sweepfarm.farm._storage.store import Store

_ANSWER_WITHIN = 120.0
_PACKAGE_ROOT = str(Path(__file__).parents[3])


def detach(arguments: list[str], logs: Path | None, variables: Mapping[str, str]) -> ProcessRecord:
    """Run Python in a session of its own. Returns who it is, and its `log`."""
    handle, log = tempfile.mkstemp(prefix="sweepfarm-driver-", suffix=".log", dir=logs)
    # This sweepfarm, even if it is not installed.
    path = os.environ.get("PYTHONPATH", "").split(os.pathsep)
    path += [] if _PACKAGE_ROOT.endswith("-packages") else [_PACKAGE_ROOT]
    with os.fdopen(handle, "wb") as output:
        process = subprocess.Popen(
            [sys.executable, *arguments],
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            env={**os.environ, **variables, "PYTHONPATH": os.pathsep.join(filter(None, path))},
            start_new_session=True,
            creationflags=getattr(subprocess, "DETACHED_PROCESS", 0),  # The same, on Windows.
        )
    record = process_record(process.pid) | {"log": log}
    threading.Thread(target=process.wait, daemon=True).start()  # A scheduler must reap it.
    return record


def _detach_beside(
    arguments: list[str], role: str, dask_worker: Worker | Scheduler
) -> ProcessRecord:
    """The driver borrows its host's keys, so the submitter's never leave the submitter."""
    server = dask_worker  # Dask passes a scheduler under this name too.
    address = server.scheduler.address if role == "worker" else server.address
    keys = server.security.get_tls_config_for_role(role)
    names = {"ca_file": "CA_FILE", "cert": "CLIENT__CERT", "key": "CLIENT__KEY"}
    variables = {
        f"DASK_DISTRIBUTED__COMM__TLS__{name}": keys[key]
        for key, name in names.items()
        if keys[key]
    }
    return detach([*arguments, f"--scheduler={address}"], None, variables)


def detach_on_cluster(
    client: Client, store: Store, token: str, arguments: list[str]
) -> ProcessRecord:
    """Beside the scheduler if it can be, since workers come and go; otherwise beside a worker."""
    try:
        sees, unfit = ask_workers(client, _ANSWER_WITHIN, holds_store, store, token, None)
    except OSError:
        sees, unfit = {}, {}
    if unfit:
        raise InputError(unfit_workers(unfit))
    try:
        answer = client.run_on_scheduler(
            pickle.loads, checked_call(holds_store, store, token, None)
        )
    except ImportError:
        answer = "has no sweepfarm"
    seeing = [address for address, each in sees.items() if each][:1]
    if answer is True:
        record: ProcessRecord = client.run_on_scheduler(_detach_beside, arguments, "scheduler")
    elif seeing:
        (record,) = client.run(_detach_beside, arguments, "worker", workers=seeing).values()
    else:
        raise InputError(
            f"no machine of this cluster can drive the run: the scheduler "
            f"{answer or 'cannot see the store'}, and none of its {len(sees)} workers sees "
            f"{store.address}. Use a store on a shared disk or on S3, or stay connected with "
            "`sweepfarm run`."
        )
    return record
