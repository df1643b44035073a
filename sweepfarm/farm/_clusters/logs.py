"""Logs: a cluster's, in a folder, and a submitted run's, in its store to be read from anywhere."""

import contextlib
import datetime as dt
import io
import sys
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

from sweepfarm._core import InputError
from sweepfarm.farm._storage.files import Where
from sweepfarm.farm._storage.secrets import redacted
from sweepfarm.farm._storage.store import RECORDS, Store

_LONGEST = 2**18  # Characters kept, from the end.
_COPY_EVERY = 2.0
_LAST_LINES = 8


def new_log_folder(parent: str) -> Path:
    folder = Path(parent).expanduser().absolute()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        return Path(tempfile.mkdtemp(prefix=f"{dt.datetime.now():%Y%m%d-%H%M%S}-", dir=folder))
    except OSError as error:
        raise InputError(
            f"cannot write logs to {folder} ({error.strerror}). Set `logs` in the cluster file."
        ) from None


def last_lines(files: list[Path]) -> str:
    """The end of some logs, to follow a message."""
    lines: list[str] = []
    for file in files:
        with contextlib.suppress(OSError):
            lines += file.read_text(errors="replace").strip().splitlines()[-_LAST_LINES:]
    return redacted("".join(f"\n  {line}" for line in lines))


def job_logs(folder: Path, job: str) -> list[Path]:
    """Each batch system names a job's output in its own way, but always with its number."""
    names = (f"*-{job}.*", f"{job}.*", f"*.[oe]{job}")
    return sorted({file for name in names for file in folder.glob(name)})


def _key(token: str) -> str:
    return f"{RECORDS}/logs/{token}.txt"


class _Tee(io.TextIOBase):
    def __init__(self, stream: TextIO, kept: list[str]) -> None:
        self._stream, self._kept = stream, kept

    def write(self, text: str) -> int:
        self._kept.append(clean := redacted(text))
        with contextlib.suppress(OSError, UnicodeError):  # A full log disk must not stop the run.
            self._stream.write(clean)
            self._stream.flush()
        return len(text)

    def fileno(self) -> int:
        return self._stream.fileno()


@contextlib.contextmanager
def output_copied_to(store: Store, token: str) -> Iterator[None]:
    """Whatever is printed also goes to the store, without credentials."""
    fresh: list[str] = []
    ending = threading.Event()

    def copy() -> None:
        text, stored, is_last = "", "", False
        while not is_last:
            is_last = ending.wait(_COPY_EVERY)
            text = (text + "".join(fresh.pop(0) for _ in range(len(fresh))))[-_LONGEST:]
            with contextlib.suppress(OSError, InputError):
                if text != stored and store.exists():  # Never bring back a store that was removed.
                    store.folder.write(_key(token), text.encode(errors="replace"))
                    stored = text

    copier = threading.Thread(target=copy, daemon=True)
    copier.start()
    try:
        with (
            contextlib.redirect_stdout(_Tee(sys.stdout, fresh)),
            contextlib.redirect_stderr(_Tee(sys.stderr, fresh)),
        ):
            yield
    finally:
        ending.set()
        copier.join()


def read_log(where: Where) -> tuple[str, str]:
    """The latest submission's log so far, and a line on where its other logs are."""
    store = Store.open(where)
    submission = store.read("submission")
    if submission is None:
        raise InputError(
            f"nothing was submitted to {store.address}, so it has no log. `sweepfarm run` prints "
            "its own, and says where its workers' logs are."
        )
    text = (store.folder.read(_key(submission["token"])) or b"").decode(errors="replace")
    if not text and submission["job"] and submission["logs"]:  # It failed before Python started.
        for file in job_logs(Path(submission["logs"]), submission["job"]["id"]):
            with contextlib.suppress(OSError):
                text += redacted(file.read_text(errors="replace")[-_LONGEST:])
    return text, submission["other_logs"]
