import ast
import importlib
import os
import pkgutil
import subprocess
import sys
from pathlib import Path

import numba
import pytest
from numba.core import caching

from sweepfarm._numerics import kernel, private_names

NOTE = "Kernels cannot be kept on disk"
WITHOUT_A_NAME = """
import numba.core.caching
del numba.core.caching._CacheLocator
from sweepfarm.models import BlackScholes
print(float(BlackScholes(0.2).price(spot=100, strike=100, tau=1.0, rate=0.05)))
"""


def twice(x):
    return 2 * x


@pytest.fixture
def afresh(tmp_path, monkeypatch):
    """As in a process that has not yet made a kernel."""
    importlib.import_module("sweepfarm._numerics.cache")
    monkeypatch.delitem(sys.modules, "sweepfarm._numerics.cache")
    monkeypatch.delattr(sys.modules["sweepfarm._numerics"], "cache")
    monkeypatch.setenv("SWEEPFARM_CACHE_DIR", str(tmp_path))
    private_names._look_up.cache_clear()
    private_names._say_uncached.cache_clear()


def remove(name, patch):
    module, _, path = name.partition(":")
    *owners, last = path.split(".")
    owner = pkgutil.resolve_name(f"{module}:{'.'.join(owners)}")
    for each in (owner, *(owner if isinstance(owner, type) else type(owner)).__mro__):
        if last in vars(each):
            patch.delattr(each, last)


@pytest.mark.parametrize("name", private_names.IN_MODULES)
def test_without_a_name_kernels_compile_plainly_with_one_note(name, afresh, tmp_path, caplog):
    with pytest.MonkeyPatch.context() as patch:  # numba itself would know the new name.
        remove(name, patch)
        first, _ = kernel(twice), kernel(twice)
    assert first(1.5) == 3
    assert caplog.text.count(NOTE) == 1
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("name", private_names.IN_DISPATCHERS)
def test_a_dispatcher_without_a_name_is_left_alone(name, afresh, tmp_path, caplog):
    dispatcher = numba.njit(twice)
    with pytest.MonkeyPatch.context() as patch:
        for each in (dispatcher, *type(dispatcher).__mro__):
            if name in vars(each):
                patch.delattr(each, name)
        private_names.cached_if_possible(dispatcher)
    assert dispatcher(1.5) == 3
    assert caplog.text.count(NOTE) == 1
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("name", ["_cache_file", "_impl"])
def test_a_cache_without_an_attribute_is_not_used(name, afresh, monkeypatch, caplog):
    def start(cache, function, start=caching.FunctionCache.__init__):
        start(cache, function)
        delattr(cache, name)

    monkeypatch.setattr(caching.FunctionCache, "__init__", start)
    assert kernel(twice)(1.5) == 3
    assert caplog.text.count(NOTE) == 1


def test_this_numba_has_every_name(afresh, caplog):
    assert type(kernel(twice)._cache).__module__ == "sweepfarm._numerics.cache"
    assert NOTE not in caplog.text


def test_a_price_needs_no_cache(tmp_path):
    environment = os.environ | {"SWEEPFARM_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-c", WITHOUT_A_NAME]
    ended = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert ended.stderr.count(NOTE) == len(ended.stderr.splitlines()) == 1, ended.stderr
    assert float(ended.stdout) == pytest.approx(10.450583572185565)


def test_only_two_modules_import_numbas_insides_and_each_is_listed():
    listed = {name.replace(":", ".") for name in private_names.IN_MODULES}
    listed |= {name.partition(":")[0] for name in private_names.IN_MODULES}
    for file in Path(private_names.__file__).parents[1].rglob("*.py"):
        inside = {
            f"{node.module}.{alias.name}"
            for node in ast.walk(ast.parse(file.read_bytes()))
            if isinstance(node, ast.ImportFrom) and str(node.module).startswith("numba.core")
            for alias in node.names
        }
        assert inside <= (listed if file.name in ("cache.py", "own_callees.py") else set()), file
