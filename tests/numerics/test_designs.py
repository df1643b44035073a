import subprocess
import sys

import numpy as np
import pytest

from sweepfarm._numerics import bumped_points, saltelli_points, sobol_points


def test_a_saltelli_sample_takes_one_parameter_at_a_time_from_b():
    points = saltelli_points(np.array([[1.0, 2, 3, 7, 8, 9]]))
    assert points.tolist() == [[1, 2, 3], [7, 2, 3], [1, 8, 3], [1, 2, 9], [7, 8, 9]]


@pytest.mark.filterwarnings("error")
def test_any_count_of_sobol_points_starts_one_balanced_sequence():
    few, many = (sobol_points(count, 3, np.random.default_rng(1)) for count in (5, 16))
    np.testing.assert_array_equal(few, many[:5])
    assert np.sort(np.floor(16 * many), axis=0).T.tolist() == [list(range(16))] * 3


def test_bumps_move_each_group_in_turn():
    points = bumped_points({"a": 2, "b": -4}, [0.5, -0.25], [["a"], ["a", "b"]])
    expected = [(2, -4), (3, -4), (3, -6), (1.5, -4), (1.5, -3)]
    assert [(point["a"], point["b"]) for point in points] == expected


def test_planning_a_job_imports_neither_numba_nor_scipy():
    program = "import sys, sweepfarm.farm._planning.designs; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert not {"numba", "scipy"} & set(modules)
