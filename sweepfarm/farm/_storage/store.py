"""A store's root: its format version, its JSON records, and its content-addressed blobs.

Records and blobs live inside a scalar zarr array named `sweepfarm`. Zarr readers do not look
inside an array's folder, so they see a clean hierarchy with one group a stage.
"""

from __future__ import annotations

import contextlib
import json
import os
import uuid
import warnings
from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any, Literal, overload

from sweepfarm._core import InputError, SweepfarmWarning
from sweepfarm.farm._cells.axes import Array
from sweepfarm.farm._cells.blobs import pack_arrays, unpack_arrays
from sweepfarm.farm._cells.outputs import STATUS
from sweepfarm.farm._code.fingerprint import digest
from sweepfarm.farm._storage import disk
from sweepfarm.farm._storage.files import Folder, Where
from sweepfarm.farm._storage.records import JobRecord, RunRecord, SubmissionRecord

FORMAT = 2
RECORDS = "sweepfarm"

# A later addition to the format that may not be ignored is named in this attribute of the root.
_NEEDS = "sweepfarm_needs"
KEYED_TABLES = "keyed tables"
_ADDITIONS = frozenset({KEYED_TABLES})  # Those that this release knows.
_LONGEST_INDENTED = 2**13  # Python indents JSON several times slower than it writes it.
_SAME_IN_ALL_FORMATS = ("zarr", "run", "cancel", "submission")

_ROOT = {"zarr_format": 3, "node_type": "group", "attributes": {"sweepfarm_format": FORMAT}}
_RECORDS_ARRAY = {
    "zarr_format": 3,
    "node_type": "array",
    "shape": [],
    "data_type": "int32",
    "fill_value": FORMAT,
    "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": []}},
    "chunk_key_encoding": {"name": "default"},
    "codecs": [{"name": "bytes", "configuration": {"endian": "little"}}],
    "attributes": {"long_name": "sweepfarm store format"},
    "dimension_names": [],
}


def is_json(data: bytes | None) -> bool:
    try:
        json.loads(data or b"")
    except ValueError:
        return False
    return True


class Store:
    def __init__(self, where: Where) -> None:
        self.folder = Folder(where)
        self.address = self.folder.address
        self._is_current = False

    def exists(self) -> bool:
        """False for nothing, or an empty folder. Anything that is not our store is an error."""
        try:
            root = self.folder.read("zarr.json")
            if root is None and not self.folder.names():
                return False
        except NotADirectoryError:
            root = None
        except OSError as error:
            raise InputError(f"cannot read {self.address}: {error}") from None
        if not is_json(root) and self.has_lost_root():
            raise InputError(
                f"{self.address} has lost its zarr.json, as in a purge or a power cut. Run "
                f"`sweepfarm verify {self.address} --repair`."
            )
        try:
            attributes = json.loads(root or b"")["attributes"]
            version = int(attributes["sweepfarm_format"])
        except (ValueError, KeyError, TypeError):
            raise InputError(
                f"{self.address} is not a sweepfarm store, and was left as it is. "
                "Choose another path."
            ) from None
        if version > FORMAT:
            raise InputError(
                f"{self.address} has store format {version}, newer than this sweepfarm's "
                f"{FORMAT}. Upgrade sweepfarm to open it."
            )
        if unknown := [each for each in attributes.get(_NEEDS, ()) if each not in _ADDITIONS]:
            raise InputError(
                f"{self.address} holds {' and '.join(unknown)}, which this sweepfarm cannot read. "
                "Upgrade sweepfarm to open it."
            )
        return True

    def has_lost_root(self) -> bool:
        with contextlib.suppress(OSError):
            if not is_json(self.folder.read("zarr.json")):
                return any(e.endswith(".json") for e in self.folder.names(f"{RECORDS}/stages"))
        return False

    def write_root(self) -> None:
        self.folder.write("zarr.json", json.dumps(_ROOT).encode())

    @classmethod
    def open(cls, where: Where) -> Store:
        store = cls(where)
        if not store.exists():
            raise InputError(f"there is no store at {store.address}. Check the path.")
        return store

    @classmethod
    def create(cls, where: Where) -> Store:
        """Open a store, making it if need be."""
        store = cls(where)
        try:
            if not store.exists():
                store.write_root()
            if store.read("zarr") is None:
                store.write("zarr", _RECORDS_ARRAY)
        except OSError as error:
            raise InputError(
                f"cannot write to {store.address}: {error}. Choose another place."
            ) from None
        return store

    @overload
    def read(self, record: Literal["run"]) -> RunRecord | None: ...
    @overload
    def read(self, record: Literal["submission"]) -> SubmissionRecord | None: ...
    @overload
    def read(self, record: str) -> Any: ...
    def read(self, record: str) -> Any:
        """A JSON record, or None."""
        data = self.folder.read(f"{RECORDS}/{record}.json")
        try:
            return None if data is None else json.loads(data)
        except ValueError:
            raise self.damaged(f"{record}.json") from None

    def write(self, record: str, content: object) -> None:
        if record not in _SAME_IN_ALL_FORMATS and not self._is_current:
            self._migrate()
        text = json.dumps(content)
        if len(text) < _LONGEST_INDENTED:
            text = json.dumps(content, indent=1)
        self.folder.write(f"{RECORDS}/{record}.json", text.encode())

    def _migrate(self) -> None:
        """Format 2 only adds to format 1, so a new number is all that it takes.

        It goes before the first record that an older sweepfarm would misread.
        """
        root = json.loads(self.folder.read("zarr.json") or json.dumps(_ROOT))
        if root["attributes"]["sweepfarm_format"] < FORMAT:
            root["attributes"]["sweepfarm_format"] = FORMAT
            self.folder.write("zarr.json", json.dumps(root).encode())
        if self.read("zarr") != _RECORDS_ARRAY:
            self.write("zarr", _RECORDS_ARRAY)
        self._is_current = True

    def need(self, addition: str) -> None:
        """Keep out a release that lacks this addition. Call it before the first record with it."""
        root = json.loads(self.folder.read("zarr.json") or json.dumps(_ROOT))
        if addition not in (needs := root["attributes"].setdefault(_NEEDS, [])):
            needs.append(addition)
            self.folder.write("zarr.json", json.dumps(root).encode())

    def delete(self, record: str) -> None:
        self.folder.delete(f"{RECORDS}/{record}.json")

    def remove_unused(self) -> None:
        """Undo `create`, for a store in which no job has begun. Nobody else's files are touched."""
        with contextlib.suppress(OSError):
            if self.read("job") is None:
                self.folder.delete(RECORDS)
                self.folder.delete("zarr.json")
                if self.folder.is_local:
                    os.rmdir(self.address)

    def job(self) -> JobRecord:
        """Empty until a run has begun."""
        record: JobRecord | None = self.read("job")
        return record or {}

    def stage_names(self) -> list[str]:
        """In the latest job's order, after any stages that it no longer has.

        It warns of those that it has to leave out, since their records are lost.
        """
        names, order = self.record_names("stages"), list(self.job().get("stages", ()))
        for name in self.unrecorded(names, order):
            warnings.warn(self._unrecorded_in_words(name), SweepfarmWarning, stacklevel=1)
        return sorted(names, key=lambda name: order.index(name) if name in order else -1)

    def record_names(self, folder: str) -> list[str]:
        names = self.folder.names(f"{RECORDS}/{folder}".rstrip("/"))
        return [name.removesuffix(".json") for name in names if name.endswith(".json")]

    def unrecorded(self, recorded: Collection[str], in_job: Collection[str]) -> list[str]:
        """The stages that have cells, and have lost the record of what those are.

        While any record is left, a group that none names is somebody's own, such as a copy.
        """
        had = {*self.folder.names(f"{RECORDS}/editions"), *in_job}
        if not had and not recorded:
            had = set(self.folder.names()) - {RECORDS, "zarr.json"}
        return [
            name
            for name in sorted(had - {*recorded})
            if self.folder.files(f"{name}/{STATUS}/c")
            if self.folder.read(f"{RECORDS}/stages/{name}.json") is None  # A live run's may be new.
        ]

    def _unrecorded_in_words(self, stage: str) -> str:
        return (
            f"stage {stage} of {self.address} has lost its record, as when a disk is purged, so "
            f"only xarray.open_zarr can read it. Restore {RECORDS}/stages/{stage}.json, or discard "
            f"the stage with `sweepfarm verify {self.address} --repair` and run the job again."
        )

    def check_stage_name(self, name: str) -> None:
        """A new stage's folder must be allowed, hold no cells, and not be another's on a disk that
        ignores case."""
        if self.folder.is_local and len(name.encode()) > disk.LONGEST_NAME:
            raise InputError(f"stage {name!r} has too long a name for a folder. Shorten it.")
        if self.folder.is_local and disk.IS_WINDOWS and disk.is_device(name):
            raise InputError(f"Windows keeps the name {name!r} for a device. Rename the stage.")
        recorded = self.record_names("stages")
        if name in self.unrecorded(recorded, self.job().get("stages", ())):
            raise InputError(self._unrecorded_in_words(name))
        for other in recorded:
            if disk.folded(other) == disk.folded(name):
                raise InputError(
                    f"{self.address} has a stage {other!r}, and names that differ only in case are "
                    f"one folder on macOS and Windows. Rename stage {name!r}."
                )

    def edition(self, stage: str) -> bytes | None:
        """It stays the same for as long as a stage's done cells keep their values and places."""
        return self.folder.read(f"{RECORDS}/editions/{stage}")

    def new_edition(self, stage: str) -> None:
        """Call it once the cells no longer count as done, and before their values change."""
        self.folder.write(f"{RECORDS}/editions/{stage}", uuid.uuid4().hex.encode())

    @cached_property
    def spoilt_catalogues(self) -> list[str]:
        """Those whose rows `verify` found lost. A run that has the same days stores them again."""
        return list(self.read("spoilt") or ())

    def put(self, data: bytes) -> str:
        self.folder.write(f"{RECORDS}/blobs/{(name := digest(data))}", data)
        return name

    def get(self, name: str) -> bytes:
        data = self.folder.read(f"{RECORDS}/blobs/{name}")
        if data is None or digest(data) != name:
            raise self.damaged(f"blobs/{name}")
        return data

    def put_arrays(self, arrays: Mapping[str, Array | str], *, compress: bool = False) -> str:
        return self.put(pack_arrays(arrays, compress=compress))

    def get_arrays(self, name: str) -> dict[str, Array]:
        return unpack_arrays(self.get(name))

    def damaged(self, key: str) -> InputError:
        return InputError(
            f"{self.address}/{RECORDS}/{key} is missing or damaged. Restore it from a copy, or "
            f"see what is lost with `sweepfarm verify {self.address}`; xarray.open_zarr can "
            "still read this store's stages."
        )
