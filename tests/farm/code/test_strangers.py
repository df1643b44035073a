"""Each of the strangers' studies, unchanged and changed: none is stale, none wrongly refused."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from sweepfarm import InputError
from tests.farm.code.strangers import STUDIES, define, sweep, working_in


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """Written by another process, which has other addresses and orders its sets otherwise."""
    folder = tmp_path_factory.mktemp("strangers")
    command = [sys.executable, "-m", "tests.farm.code.strangers", folder]
    subprocess.run(command, cwd=Path(__file__).parents[3], check=True, capture_output=True)
    return folder


def called_directly(namespace, count):
    found = [namespace["study"](x, **namespace.get("fixed", {})) for x in range(count)]
    return [each["factor"] if isinstance(each, dict) else each for each in found]


@pytest.mark.parametrize("name", STUDIES)
def test_a_study_resumes_unchanged_and_is_refused_changed(name, stored):
    with working_in(stored / name):
        sweep(notebook := define(name, 1), 35)
        before = sweep(notebook, 35)  # With whatever running it has left behind.
        with pytest.raises(InputError, match="different study"):
            sweep(define(name, 2, notebook), 35)
        after = sweep(notebook, 35, recompute=True)
        assert not np.array_equal(after, before)
        np.testing.assert_array_equal(after, called_directly(define(name, 2), 35))
