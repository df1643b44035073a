import warnings

import matplotlib
import numpy as np
import pytest

import sweepfarm

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")


def _run(job, store):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sweepfarm.SweepfarmWarning)
        return sweepfarm.run(job, store=store, workers=0, progress=False)


@pytest.fixture(scope="session")
def run():
    """Run a job in which cells may fail."""
    return _run


def _noisy(rng, mu, sd, replicate):
    if mu == 2 and replicate % 10 == 9:
        raise ValueError(f"replicate {replicate} is unlucky")
    x = mu + sd * rng.standard_normal()
    return {"x": x, "gappy": np.nan if replicate < 5 else x, "path": x + np.arange(30.0)}


@pytest.fixture(scope="session")
def noisy(tmp_path_factory):
    """A user's study: normal draws, a tenth of which fail at mu = 2."""
    store = tmp_path_factory.mktemp("noisy") / "noisy.zarr"
    stage = {"study": _noisy, "over": {"mu": [0, 1, 2], "sd": [0.5, 2.0]}, "replicates": 100}
    _run({"seed": 1, "stages": {"draws": stage}}, store)
    return store


@pytest.fixture(scope="session")
def demo(tmp_path_factory):
    store = tmp_path_factory.mktemp("demo") / "demo.zarr"
    settings = {
        "data.market.simulated_quotes.days": 4,
        "stages.resamples.replicates": 39,
        "stages.prices.over.point.saltelli": 16,
    }
    sweepfarm.run("demo", store=store, settings=settings, workers=0, progress=False)
    return store


@pytest.fixture(scope="session")
def unfinished(tmp_path_factory):
    """A run that was interrupted half-way through its first stage."""

    def slow(rng, level, replicate):
        if level == 3:
            raise KeyboardInterrupt
        return {"x": level + rng.standard_normal()}

    store = tmp_path_factory.mktemp("unfinished") / "unfinished.zarr"
    stages = {
        "first": {"study": slow, "over": {"level": [1, 2]}, "replicates": 20},
        "second": {"study": lambda first: 2 * first["x"], "inputs": {"first": "first"}},
    }
    _run({"stages": {"first": stages["first"]}}, store)
    stages["first"]["over"] = {"level": [1, 2, 3, 4]}
    with pytest.raises(KeyboardInterrupt):
        _run({"stages": stages}, store)
    return store
