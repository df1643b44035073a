"""A process's death, as its store sees it."""

import contextlib

import numpy as np
import pytest


class _Killed(BaseException):
    pass


@pytest.fixture
def killed_after(monkeypatch):
    """Within it, only so many changes reach the store. The list that it gives gains one if cut."""
    from sweepfarm.farm._storage.files import Folder

    left = [np.inf]

    def guarded(original):
        def call(*arguments, **options):
            left[0] -= 1
            if left[0] < 0:
                raise _Killed
            return original(*arguments, **options)

        return call

    for name in ("write", "delete", "copy"):
        monkeypatch.setattr(Folder, name, guarded(getattr(Folder, name)))

    @contextlib.contextmanager
    def after(count):
        left[0], kills = count, []
        try:
            yield kills
        except _Killed:
            kills.append(count)
        finally:
            left[0] = np.inf

    return after
