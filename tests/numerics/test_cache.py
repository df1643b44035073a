import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import sweepfarm

CALLER = """
from sweepfarm._numerics import kernel
from {} import scale

@kernel
def twice(x):
    return 2 * scale(x)
"""
CALLEE = """
from sweepfarm._numerics.jit import inline

@inline
def scale(x):
    return {} * x
"""
PROGRAM = (
    "from sweepfarm._numerics.caller import twice;"
    "print(twice(1.0), sum(twice.stats.cache_hits.values()))"
)


@pytest.mark.parametrize(
    "through",
    ["sweepfarm._numerics.callee", "sweepfarm._numerics", "sweepfarm._numerics._internal"],
)
def test_code_is_reused_until_a_callee_changes_or_its_file_is_damaged(tmp_path, through):
    """The callee is imported from its own module, or through either kind of lazy face."""
    package = tmp_path / "sweepfarm"
    shutil.copytree(Path(sweepfarm.__file__).parent, package)
    (package / "_numerics/caller.py").write_text(CALLER.format(through))
    shutil.copy(package / "farm/_internal.py", package / "_numerics")
    for stub in ("__init__.pyi", "_internal.pyi"):
        with (package / "_numerics" / stub).open("a") as file:
            file.write("from .callee import scale as scale\n")
    environment = os.environ | {"SWEEPFARM_CACHE_DIR": str(tmp_path / "cache")}

    def value_and_hits(factor):
        (package / "_numerics/callee.py").write_text(CALLEE.format(factor))
        command = [sys.executable, "-B", "-c", PROGRAM]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).split()

    assert value_and_hits(3) == ["6.0", "0"]
    assert value_and_hits(3) == ["6.0", "1"]
    assert value_and_hits(4) == ["8.0", "0"]
    for file in (tmp_path / "cache").rglob("*.nbc"):
        file.write_bytes(b"")
    assert value_and_hits(4) == ["8.0", "0"]


FITS = """
import numpy as np
from sweepfarm.estimators import fit_gjr_garch
for seed in range(10):
    returns = 0.01 * np.random.default_rng(seed).standard_t(6, 200 + 37 * seed)
    print(*fit_gjr_garch(returns).parameters.values())
"""


def test_the_process_that_compiles_gets_the_bits_of_those_that_load(tmp_path):
    """GJR's search calls a large kernel of reordered sums, which is not inlined."""
    environment = os.environ | {"SWEEPFARM_CACHE_DIR": str(tmp_path)}
    compiling, loading = (
        subprocess.check_output([sys.executable, "-c", FITS], env=environment) for _ in range(2)
    )
    assert len(compiling.split()) == 50
    assert compiling == loading
