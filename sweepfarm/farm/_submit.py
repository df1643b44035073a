"""Leaving a job with a driver on the cluster, driving it there, and clearing up after it."""

import contextlib
import os
import socket
import sys
import traceback
from collections.abc import Callable
from pathlib import Path

from sweepfarm._core import InputError, RunStoppedError
from sweepfarm.farm._clusters.detach import detach
from sweepfarm.farm._clusters.launchers import launcher_for
from sweepfarm.farm._clusters.logs import new_log_folder, output_copied_to
from sweepfarm.farm._clusters.placement import Placement
from sweepfarm.farm._clusters.spec import ClusterFile, load_cluster
from sweepfarm.farm._execution.dispatch import Session
from sweepfarm.farm._execution.executors import InProcess
from sweepfarm.farm._execution.progress import Listener
from sweepfarm.farm._ownership.liveness import PACKED_JOBS, withdraw
from sweepfarm.farm._packed_job import pack_job, read_packed_job, unpack_job
from sweepfarm.farm._planning.plan import CheckedJob, Library
from sweepfarm.farm._planning.reconcile import Consent
from sweepfarm.farm._reading.reader import Reader, unread_files
from sweepfarm.farm._run import claimed, read_plan, show_notes
from sweepfarm.farm._storage.files import Where
from sweepfarm.farm._storage.records import ProcessRecord
from sweepfarm.farm._storage.secrets import redacted
from sweepfarm.farm._storage.stage import load_stages
from sweepfarm.farm._storage.store import Store
from sweepfarm.farm._vouching.resume import Vouching

_WORTH_WORKERS = 20e6  # Bytes of files; fewer take seconds.
_LEFT_TO_WORKERS = (
    "The cluster reads the files, so what it finds in them will be in the log. If it cannot see "
    "them, submit with --read-here."
)


def submit_job(
    checked: CheckedJob,
    where: Where,
    placement: Placement,
    listener: Listener,
    consent: Consent,
    fail_fast: bool,
    read_here: bool | None = None,
) -> str:
    """Returns words for where it went. With `read_here`, the files are read and compared with the
    store while someone is there to be told; by default, unless they are large and in sight."""
    store = Store(where)
    store.exists()
    with contextlib.closing(launcher_for(placement, store)) as launcher:
        is_left = _leaves_reading(checked, store, read_here)
        if is_left or not checked.sources:
            show_notes(plan := checked.outline() if is_left else checked.plan, listener)
        with claimed(where) as claim:
            reader = Reader(Session(InProcess(), claim, listener))
            with claim.on_trial():
                plan = plan if is_left else read_plan(checked, reader, listener)
                token, files = pack_job(plan, consent, fail_fast=fail_fast)
                if is_left:
                    listener.note(_LEFT_TO_WORKERS)
                else:
                    Vouching(plan, store, load_stages(store), consent).by_fingerprint()
            reader.take()
            store.folder.delete(PACKED_JOBS)
            for key, data in files.items():
                store.folder.write(key, data)
            claim.queue(token)
        try:
            launched = launcher.launch(token)
        except BaseException as error:
            _clear_up(store, token, error)
            raise
    record = {"token": token, "host": socket.gethostname(), **launched}
    store.write("submission", dict.fromkeys(("job", "process", "logs")) | record)
    return f"Submitted as {launched['description']}. {launched['other_logs']}"


def _leaves_reading(checked: CheckedJob, store: Store, read_here: bool | None) -> bool:
    """The cluster has to see the store, so it should see URLs, and files on the store's disk."""
    if read_here or not checked.sources:
        return False
    files = [e for name, each in checked.sources.items() for e in unread_files(store, name, each)]
    disks = {os.stat(each.address).st_dev for each in files if each.is_local}
    if store.folder.is_local:
        path = Path(store.address)
        disks.discard(next(each for each in (path, *path.parents) if each.exists()).stat().st_dev)
    return read_here is False or (not disks and sum(each.size for each in files) > _WORTH_WORKERS)


def preview_submission(where: Where, placement: Placement) -> str:
    """The command, script or manifests that `submit_job` would send."""
    with contextlib.closing(launcher_for(placement, Store(where))) as launcher:
        return launcher.preview()


def detach_driver(
    where: Where, token: str, cluster: ClusterFile, arguments: list[str]
) -> ProcessRecord:
    """Start `sweepfarm ARGUMENTS` on this machine, to outlive the SSH session that asks for it."""
    read_packed_job(Store.open(where), token)  # While the submitter is there to hear of a fault.
    folder = new_log_folder(getattr(load_cluster(cluster), "logs", "."))
    return detach(["-m", "sweepfarm", *arguments, f"--logs={folder}"], folder, {})


def drive_submission(
    where: Where, token: str, library: Library, run: Callable[[CheckedJob, Consent, bool], None]
) -> None:
    """Call `run(job, consent, fail_fast)` on a submitted job, keeping what it prints as the log.

    `run` may raise `SystemExit`, from whatever stopped it. Any other error is logged, and exits.
    """
    store = Store.open(where)
    stop: BaseException | None = None
    with output_copied_to(store, token):
        try:
            run(*unpack_job(store, token, library))
        except SystemExit as ended:
            stop = ended.__cause__
            raise
        except (Exception, KeyboardInterrupt) as error:
            stop, is_known = error, isinstance(error, InputError | RunStoppedError | OSError)
            print(f"sweepfarm: {error}" if is_known else traceback.format_exc(), file=sys.stderr)
            sys.exit(1)
        finally:
            _clear_up(store, token, stop)


def _clear_up(store: Store, token: str, stop: BaseException | None) -> None:
    """Record why a submission never began, if so, and remove its packed job.

    That outlasts a signal, since a batch system may then start the same job again.
    """
    is_signal = isinstance(stop, KeyboardInterrupt)
    with contextlib.suppress(OSError):
        withdraw(store, token, "interrupted" if is_signal else redacted(str(stop)))
        if not is_signal:
            store.folder.delete(f"{PACKED_JOBS}/{token}")
