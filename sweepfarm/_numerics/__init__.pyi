from . import vecmath as vecmath
from .designs import (
    bumped_points as bumped_points,
    saltelli_points as saltelli_points,
    sobol_points as sobol_points,
)
from .intrinsics import (
    fma as fma,
    lowest_bit as lowest_bit,
    polynomial as polynomial,
    polynomial_secant as polynomial_secant,
    select as select,
    to_bits as to_bits,
    use_wide_vectors as use_wide_vectors,
)
from .jit import inline as inline, kernel as kernel, summing_kernel as summing_kernel
from .lanes import (
    LANES as LANES,
    Table as Table,
    frexp_lanes as frexp_lanes,
    load_lanes as load_lanes,
    spread_lanes as spread_lanes,
    sqrt_lanes as sqrt_lanes,
    store_lanes as store_lanes,
)
from .least_squares import (
    Linearise as Linearise,
    Region as Region,
    Solution as Solution,
    Tactics as Tactics,
    gram_of as gram_of,
    levenberg_marquardt as levenberg_marquardt,
    nearest_inside as nearest_inside,
)
from .newton import Minimum as Minimum, covariance as covariance, damped_newton as damped_newton
from .newton_kernels import boxed_step as boxed_step
from .streams import (
    fill_normals as fill_normals,
    gamma as gamma,
    lane_offsets as lane_offsets,
    next_bits as next_bits,
    uniform as uniform,
)
from .vecmath import clamp as clamp, exp as exp, expm1 as expm1, log_positive as log_positive
