import hashlib
import logging

import pytest


@pytest.fixture
def store(tmp_path):
    return tmp_path / "store.zarr"


@pytest.fixture
def contents():
    """A hash of every file under a folder, to show that it was left alone."""

    def read(folder):
        files = (path for path in folder.rglob("*") if path.is_file() and path.name != "lock")
        return {path: hashlib.md5(path.read_bytes()).hexdigest() for path in files}

    return read


@pytest.fixture(scope="module")
def client():
    """A user's own cluster, with Dask's default settings."""
    from distributed import Client, LocalCluster

    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster, set_as_default=False) as connected,
    ):
        yield connected
