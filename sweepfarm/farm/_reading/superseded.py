"""Deleting prepared rows that later ones have replaced, once nothing in the store names them."""

from __future__ import annotations

import contextlib

from sweepfarm._core import InputError
from sweepfarm.farm._sources.memory import Memory, ledgers
from sweepfarm.farm._storage.references import References
from sweepfarm.farm._storage.store import RECORDS, Store


def _packs_in_use(store: Store) -> set[str]:
    """By the catalogues of stages and inputs. Raises `InputError` if any cannot be read."""
    present, packs = set(store.folder.names(f"{RECORDS}/blobs")), set[str]()
    for name in store.stage_names():
        named = References(store, store.read(f"stages/{name}"), present)
        for blob in named.essential - present:
            raise store.damaged(f"blobs/{blob}")
        packs.update(*named.packs.values())
    for name in store.record_names("data"):
        for catalogue in (store.read(f"data/{name}") or {}).values():
            packs.update(store.get_arrays(catalogue)["pack"].tolist())
    return packs


def delete_superseded(store: Store, memory: Memory) -> None:
    """The caller must own the store. Nothing is deleted from one that is damaged.

    A run replaces its stages' catalogues after this, so what it supersedes goes in the next.
    """
    if not memory.superseded:
        return
    with contextlib.suppress(InputError):
        settled = memory.superseded & memory.blobs()  # A pack has many days.
        if unused := memory.superseded - settled:
            unused -= _packs_in_use(store)
        for data in ledgers(store) if unused else ():
            unused -= set() if data == memory.data else Memory(store, data).blobs()
        for name in unused:
            store.folder.delete(f"{RECORDS}/blobs/{name}")
        memory.settle(settled | unused)
