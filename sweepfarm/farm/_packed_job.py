"""A submitted job, complete enough to run on a machine that has none of the user's files.

It waits in the store, as JSON and Arrow, until its driver has finished. It may hold the source of
the user's modules, so it is named by its hash, which reaches the driver on its command line:
someone who can write to the store cannot make the driver run other code.
"""

import contextlib
import functools
import json
import os
import uuid
from collections.abc import Callable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import pandas as pd

from sweepfarm._core import InputError
from sweepfarm.farm._cells.blobs import pack_arrays, pack_frame, unpack_arrays, unpack_frame
from sweepfarm.farm._cells.table import Catalogue, Data, KeyedTable, Table
from sweepfarm.farm._code.fingerprint import digest
from sweepfarm.farm._code.fixed_values import decode, encode
from sweepfarm.farm._code.user_modules import ModuleSource, collect_modules, install_modules
from sweepfarm.farm._code.worker_check import environment, version_differences
from sweepfarm.farm._ownership.liveness import PACKED_JOBS
from sweepfarm.farm._planning.job import JobSpec
from sweepfarm.farm._planning.plan import CheckedJob, Library, Plan
from sweepfarm.farm._planning.reconcile import Consent
from sweepfarm.farm._sources.stored import StoredTable
from sweepfarm.farm._storage.store import Store

_JOB = "job.json"


def _pack_table(table: Data, files: dict[str, bytes]) -> dict[str, object]:
    words = {"notes": [*table.notes], "details": dict(table.details), "faults": [*table.faults]}
    if isinstance(table, StoredTable):
        packed = pack_arrays(table.catalogue.to_arrays(), compress=True)
        files[digest(packed)] = packed
        return {"catalogue": digest(packed), "has_times": table.has_times, **words}
    if isinstance(table, KeyedTable):
        parts = zip(table.axis.values.tolist(), table.parts, strict=True)
        packed_parts = {key: _pack_table(part, files) for key, part in parts}
        return {"by": table.axis.name, "parts": packed_parts, "unread": dict(table.unread), **words}
    data = table.data
    if table.is_series:
        data = pd.DataFrame({"time": data.index, "value": data.to_numpy()})
    frame = data.copy(deep=False)
    frame.attrs = {}
    packed = pack_frame(frame)
    files[digest(packed)] = packed
    return {
        "file": digest(packed),
        "series": str(table.data.name or "") if table.is_series else None,
        "doubts": table.data.attrs.get("doubts") if table.is_series else None,
        **words,
    }


def pack_job(plan: Plan, consent: Consent, *, fail_fast: bool) -> tuple[str, dict[str, bytes]]:
    """The packed job's token, and its files by their key in the store.

    Data that the plan lacks is left for the driver to read."""
    files: dict[str, bytes] = {}
    modules = {name for stage in plan.stages.values() for name in stage.fingerprint.modules}
    modules |= {stage.study.reference.rpartition(":")[0] for stage in plan.stages.values()}
    conditions = [stage.condition for stage in plan.stages.values() if stage.condition]
    modules |= {each.module for each in conditions if each.module}
    content = {
        "nonce": uuid.uuid4().hex,
        "environment": environment(),
        "job": encode(plan.job.model_dump(by_alias=True, exclude_unset=True), {}),
        "folder": str(plan.folder),
        "working_folder": os.getcwd(),
        "tables": {name: _pack_table(table, files) for name, table in plan.tables.items()},
        "modules": {
            name: [each.path, each.text] for name, each in collect_modules(modules).items()
        },
        "consent": asdict(consent),
        "fail_fast": fail_fast,
    }
    files[_JOB] = json.dumps(content).encode()
    token = digest(files[_JOB])
    return token, {f"{PACKED_JOBS}/{token}/{name}": data for name, data in files.items()}


def read_packed_job(store: Store, token: str) -> dict[str, Any]:
    """What `pack_job` wrote, unless it has been altered or this machine has other versions."""
    content: dict[str, Any] = json.loads(_read(store, token, _JOB, token))
    if found := version_differences(content["environment"]):
        raise InputError(
            f"the cluster runs {found}. Install the same versions there as where you submit."
        )
    return content


def unpack_job(store: Store, token: str, library: Library) -> tuple[CheckedJob, Consent, bool]:
    """The job, with its modules made importable and its data in the store; consent; fail_fast."""
    content = read_packed_job(store, token)
    install_modules({name: ModuleSource(*each) for name, each in content["modules"].items()})
    job = JobSpec.model_validate(decode(content["job"], store.get))

    def source(kind: str, entry: Mapping[str, object], folder: Path) -> Callable[[], Data]:
        name = next(name for name, each in job.data.items() if each is entry)
        if name in content["tables"] or name not in used:
            return lambda: load(content["tables"][name])
        with contextlib.suppress(OSError):  # A path may be relative to where the user stood.
            os.chdir(content["working_folder"])
        return library.sources[kind](entry, folder)

    def load(packed: Mapping[str, Any]) -> Data:
        if "by" not in packed:
            return table(packed)
        parts = {key: table(each) for key, each in packed["parts"].items()}
        words = packed["notes"], packed["details"], packed["unread"], packed["faults"]
        return KeyedTable.of(packed["by"], parts, *words)

    def table(packed: Mapping[str, Any]) -> Table:
        words = packed["notes"], packed["details"], packed["faults"]
        if name := packed.get("catalogue"):
            catalogue = Catalogue(**unpack_arrays(_read(store, token, name, name)))
            return StoredTable(store, catalogue, packed["has_times"], *words)
        data = unpack_frame(_read(store, token, packed["file"], packed["file"]))
        if packed["series"] is not None:
            data = data.set_index("time")["value"].rename(packed["series"] or None)
            data.attrs = {"doubts": packed["doubts"]} if packed["doubts"] else {}
        return Table(data, *words)

    used = {each.source for spec in job.stages.values() for each in spec.inputs.values()}
    sources = {kind: functools.partial(source, kind) for kind in library.sources}
    checked = CheckedJob(job, Path(content["folder"]), Library(library.studies, sources))
    return checked, Consent(**content["consent"]), content["fail_fast"]


def _read(store: Store, token: str, name: str, wanted: str) -> bytes:
    data = store.folder.read(f"{PACKED_JOBS}/{token}/{name}")
    if data is None:
        raise InputError(
            f"this submission is not in {store.address}. It was cancelled or replaced, or this "
            "machine sees another store under that name."
        )
    if digest(data) != wanted:
        raise InputError(f"the submission in {store.address} has been altered. Submit it again.")
    return data
