import platform

import numba
import numpy as np
import pytest

from sweepfarm import _numerics as ours
from sweepfarm._numerics.intrinsics import from_bits, shift_right
from tests.numerics.other_machines import MACHINES, compiled_for, kernels

WINDOWS_PATH = 260


@numba.njit
def every_instruction(table, x):
    ours.use_wide_vectors()
    lanes = ours.sqrt_lanes(ours.load_lanes(table, 0) * x + ours.spread_lanes(x))
    mantissa, power = ours.frexp_lanes(lanes)
    ours.store_lanes(table, 1, mantissa / 2.0 - power)
    value, slope = ours.polynomial_secant(x, 1.0, (1.0, 2.0, 3.0, 4.0))
    same = from_bits(shift_right(ours.to_bits(x), ours.lowest_bit(int(x)) - 1))
    return ours.select(x > 0, ours.fma(value, slope, ours.polynomial(same, (1.0, 2.0, 3.0))), 0.0)


@pytest.mark.parametrize("triple", MACHINES)
def test_the_instructions_that_we_write_exist_on_other_machines(triple):
    table = np.arange(2 * ours.LANES, dtype=np.float32).reshape(2, -1)
    assert every_instruction(table, 2.0) == 49 * 39 + 17
    half, power = np.frexp(np.sqrt(2 * table[0] + 2))
    np.testing.assert_allclose(table[1], half - (power - 1), rtol=1e-6)
    code = every_instruction.inspect_llvm(every_instruction.signatures[0])
    try:
        assert b"every_instruction" in compiled_for(triple, code)
    except RuntimeError as error:
        if "target" not in str(error):
            raise
        pytest.skip(f"this llvmlite for {platform.machine()} cannot compile for {triple}")


def test_the_names_in_the_cache_leave_room_for_a_windows_home():
    """With numba's suffix for a file that is being written."""
    root = r"C:\Users\a.user.with.a.long.name.DOMAIN\AppData\Local\Temp\.cache\sweepfarm"
    for kernel in kernels():
        module = kernel.__module__.rpartition(".")[2]
        name = f"{module}-{'0' * 20}/{module}.{kernel.__name__}-1000.py313.10.nbc.tmp.{'0' * 32}"
        assert len(f"{root}/{name}") < WINDOWS_PATH
