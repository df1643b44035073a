import signal
import sys
from collections import namedtuple
from pathlib import Path

import pytest
from hypothesis import Phase, settings
from hypothesis.internal.conjecture import providers

# Shrinking an example that runs a job takes minutes. `--hypothesis-profile default` does shrink.
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    phases=[Phase.explicit, Phase.generate],
)
settings.load_profile("seeded")
# Hypothesis also draws constants from whichever modules are loaded, which no seed would fix.
if hasattr(providers, "_local_constants"):
    providers._get_local_constants = lambda: providers._local_constants

Ended = namedtuple("Ended", "status out err")


@pytest.fixture(scope="session")
def shared():
    """The folder of reference values and vendors' data, which is not part of the project."""
    folder = Path(__file__).parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("needs ../shared, which holds third-party data that is not distributed")
    return folder


@pytest.fixture(autouse=True)
def no_idle_workers():
    """Workers that a test leaves warm would idle through the rest of the suite."""
    yield
    if warm := sys.modules.get("sweepfarm.farm._clusters.warm"):
        warm.end_idle_workers()


@pytest.fixture
def cli(capsys, monkeypatch):
    """Run the command line in this process; returns its exit status, output and errors."""
    from sweepfarm.cli import main

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["sweepfarm", *map(str, arguments)])
        capsys.readouterr()
        with pytest.raises(SystemExit) as ended:
            main()
        return Ended(ended.value.code or 0, *capsys.readouterr())

    handler = signal.getsignal(signal.SIGTERM)
    yield call
    signal.signal(signal.SIGTERM, handler)


def pytest_report_header():
    if sys.platform != "linux":
        return (
            "tests/farm/clusters is left out: it needs Linux's shells, signals and process groups"
        )
    return None
