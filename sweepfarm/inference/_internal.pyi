from ._bootstrap.intervals import check_interval as check_interval
from ._bootstrap.resampling import (
    BootstrapFit as BootstrapFit,
    Draws as Draws,
    Resampler as Resampler,
    as_generator as as_generator,
    replicate_streams as replicate_streams,
    run_bootstrap as run_bootstrap,
    stationary_blocks as stationary_blocks,
)
from ._forecasts.tests import FEWEST_PERIODS as FEWEST_PERIODS
from ._series import student_test as student_test
from ._stability import stability as stability
