"""Leaving a job with a driver on the cluster, and clearing up after it."""

from __future__ import annotations

import contextlib
import socket
from dataclasses import asdict

from sweepfarm.farm._clusters.launchers import Launched, launcher_for
from sweepfarm.farm._clusters.placement import Placement
from sweepfarm.farm._ownership.claim import Claim
from sweepfarm.farm._ownership.liveness import PARCELS, withdraw
from sweepfarm.farm._packed_job import pack
from sweepfarm.farm._planning.plan import CheckedJob
from sweepfarm.farm._planning.reconcile import Consent, compare
from sweepfarm.farm._progress import Listener
from sweepfarm.farm._run import announce
from sweepfarm.farm._secrets import redacted
from sweepfarm.farm._storage.files import Where
from sweepfarm.farm._storage.stage import load_stages
from sweepfarm.farm._storage.store import Store


def submit_job(
    checked: CheckedJob,
    where: Where,
    placement: Placement,
    listener: Listener,
    *,
    consent: Consent,
    fail_fast: bool,
) -> Launched:
    """The data is read and compared with the store here, while someone is there to be told."""
    store = Store(where)
    store.exists()
    with contextlib.closing(launcher_for(placement, store)) as launcher:
        announce(plan := checked.plan, listener)
        token, files = pack(plan, consent, fail_fast=fail_fast)
        with store.folder.os_errors(), Claim(Store.create(where)) as claim:
            compare(plan, store, load_stages(store), consent)
            store.folder.delete(PARCELS)
            for key, data in files.items():
                store.folder.write(key, data)
            claim.queue(token)
        try:
            launched = launcher.launch(token)
        except BaseException as error:
            wind_up(store, token, error)
            raise
    store.write("submission", {"token": token, "host": socket.gethostname(), **asdict(launched)})
    return launched


def wind_up(store: Store, token: str, stop: BaseException | None) -> None:
    """Record why a submission never began, if so, and remove its parcel.

    The parcel outlasts a signal, since a batch system may then start the same job again.
    """
    is_signal = isinstance(stop, KeyboardInterrupt)
    with contextlib.suppress(OSError):
        withdraw(store, token, "interrupted" if is_signal else redacted(str(stop)))
        if not is_signal:
            store.folder.delete(f"{PARCELS}/{token}")
