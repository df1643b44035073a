import os
import subprocess
import sys

import pytest

from sweepfarm.farm._code.fingerprint import fingerprint_study
from sweepfarm.farm._planning.reconcile import changed_code
from sweepfarm.farm._study import Study, find_study

SOURCE = """
import dataclasses, functools, numba, numpy as np, pandas as pd

SCALE = 2
TABLE = {"k": np.arange(3), "names": {"x", "y", "z"}}
DATA = pd.Series([7, 8])
cache = {}
log = []

@dataclasses.dataclass
class Model:
    level: float = 0.5
    def value(self):
        return self.level + 10

MODEL = Model(1.5)

@numba.njit
def kernel(x):
    return x - 3

@functools.cache
def helper(x, power=4):
    return helper(x - 1) if x > 0 else kernel(x) ** power

def study(a):
    log.append(a)
    cache[a] = DATA.add(a)
    return [SCALE * helper(a) + each for each in TABLE["k"]] + [MODEL.value()]
"""


def parts(source):
    namespace = {"__name__": "__main__"}
    exec(source, namespace)
    return fingerprint_study(Study("__main__:study", namespace["study"]), []).parts


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("+ each", "- each", "the function"),
        ("SCALE = 2", "SCALE = 3", "SCALE"),
        ("arange(3)", "arange(4)", "TABLE"),
        ("[7, 8]", "[7, 9]", "DATA"),
        ("power=4", "power=5", "helper"),
        ("x - 3", "x - 4", "kernel"),
        ("level + 10", "level + 11", "MODEL"),
        ("Model(1.5)", "Model(2.5)", "MODEL"),
    ],
)
def test_whatever_the_study_reaches_is_named_when_it_changes(old, new, named):
    assert changed_code(parts(SOURCE), parts(SOURCE.replace(old, new))) == [named]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("def study(a):", '\n\ndef study(a):\n    """Words."""\n    # A comment.'),
        ("log = []", "log = [1, 2]\nunused = 5"),
        ("cache = {}", "cache = {1: 2}"),
    ],
)
def test_comments_and_scratch_state_do_not_count(old, new):
    assert parts(SOURCE) == parts(SOURCE.replace(old, new))


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="bytecode differs between versions")
def test_digests_are_those_that_released_stores_hold():
    source = """
import math
RATES = {"a": [1, 2.5], "b": {"x", "y"}}
class Bond:
    def price(self, t=2): return math.exp(-t) if t else 1
BOND = Bond()
def study(x): return [BOND.price(x) * each for each in RATES["a"]]
"""
    assert parts(source) == {
        "RATES": "703c623738afe6a54ecaae555a6e4652",
        "math": "58a6d6801ae771e632351013ffe8e536",
        "BOND": "369f9ce1f8b979edfb3486e0cd7b0fd7",
        "the function": "a1d88cd2d620d8da001e6449c93a562c",
    }


def test_an_object_graph_with_many_paths_is_described_whole():
    source = """
class Node:
    def __init__(self, below): self.up = self.down = below
tree = 1
for _ in range(30): tree = Node(tree)
def study(): return tree
"""
    assert changed_code(parts(source), parts(source.replace("tree = 1", "tree = 2"))) == ["tree"]


def test_a_fingerprint_is_the_same_in_another_process():
    program = f"import runpy; m = runpy.run_path({__file__!r}); print(m['parts'](m['SOURCE']))"
    environment = os.environ | {"PYTHONHASHSEED": "123"}
    printed = subprocess.check_output([sys.executable, "-c", program], env=environment, text=True)
    assert printed.strip() == str(parts(SOURCE))


def test_code_named_by_a_parameter_or_imported_in_the_function_counts(tmp_path, monkeypatch):
    def study(model):
        from changing_module import other

        return other()

    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    found = []
    for value in (1, 2):
        text = f"class Mine:\n    x = {value}\ndef other():\n    return {value}"
        (tmp_path / "changing_module.py").write_text(text)
        found.append(
            fingerprint_study(Study("__main__:study", study), ["changing_module:Mine", "a:b"]).parts
        )
        del sys.modules["changing_module"]
    assert changed_code(*found) == ["changing_module.other", "changing_module:Mine"]


@pytest.mark.parametrize(
    "statement", ["from . import parts", "from changing import parts", "from .parts import other"]
)
def test_a_submodule_imported_in_the_function_counts(tmp_path, monkeypatch, statement):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "changing").mkdir()
    source = f"def study():\n    {statement}\n    return parts.other()"
    (tmp_path / "changing/__init__.py").write_text(source)
    found = []
    for value in (1, 2):
        (tmp_path / "changing/parts.py").write_text(f"def other():\n    return {value}")
        found.append(fingerprint_study(find_study("changing:study", {}), []).parts)
        del sys.modules["changing"], sys.modules["changing.parts"]
    assert changed_code(*found) == ["changing.parts.other"]
