"""What a worker imports is what the driver has loaded, not what is on either's disk."""

import importlib
import os
import shutil
import sys

import pytest

import sweepfarm
from sweepfarm.farm._code.user_modules import collect_modules, install_modules


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "meta_path", list(sys.meta_path))
    (package := tmp_path / "shipped" / "inner").mkdir(parents=True)
    (package / "top.py").write_text(
        "SCALE = 2\ndef f():\n    from . import lazy\n    return SCALE * lazy.X\n"
    )
    (package / "lazy.py").write_text("import numpy\nX = 5\n")
    (package / "unused.py").write_text("raise SystemExit\n")
    monkeypatch.syspath_prepend(tmp_path)
    yield package
    for name in [name for name in sys.modules if name.startswith("shipped")]:
        del sys.modules[name]


def test_imports_are_followed_without_being_run_and_served_without_the_files(folder):
    importlib.import_module("shipped.inner.top").SCALE = 3
    sources = collect_modules(["shipped.inner.top"])
    assert list(sources) == ["shipped", "shipped.inner", "shipped.inner.lazy", "shipped.inner.top"]
    assert "shipped.inner.lazy" not in sys.modules
    shutil.rmtree(folder.parent)
    install_modules(sources)
    assert importlib.import_module("shipped.inner.top").f() == 15


def test_a_file_whose_functions_changed_since_its_import_is_refused(folder):
    importlib.import_module("shipped.inner.top")
    file = folder / "top.py"
    file.write_text(f"# A comment is no change.\n{file.read_text()}")
    assert not collect_modules(["shipped.inner.top"])["shipped.inner.top"].stale
    file.write_text(file.read_text().replace("*", "+"))
    install_modules(collect_modules(["shipped.inner.top"]))
    with pytest.raises(ImportError, match="edited after it was imported"):
        importlib.import_module("shipped.inner.top")


def test_what_a_worker_has_otherwise_is_named(folder, client, monkeypatch):
    (folder / "market.py").write_text(
        "import logging, time\nLOG, START = logging.getLogger(__name__), time.time()\n"
        "RATES = {'usd': 2}\ndef rate(): LOG.debug(START); return RATES['usd']\n"
    )

    def study(x):
        from shipped.inner import market

        return x * market.rate() * float(os.environ.get("SHIPPED_SCALE", "1"))

    assert sweepfarm.sweep(study, {"x": [1]}, client=client).value == 2
    sys.modules["shipped.inner.market"].RATES["usd"] = 3
    monkeypatch.setenv("SHIPPED_SCALE", "10")
    with pytest.warns(sweepfarm.SweepfarmWarning, match="reads RATES, the variable SHIPPED_SCALE,"):
        sweepfarm.sweep(study, {"x": [1]}, client=client)
    assert sweepfarm.sweep(study, {"x": [1]}, workers=0).value == 30
