from ._bootstrap.intervals import (
    check_interval as check_interval,
    is_pinned as is_pinned,
    too_few_replicates as too_few_replicates,
)
from ._bootstrap.resampling import (
    BootstrapFit as BootstrapFit,
    Draws as Draws,
    Resampler as Resampler,
    as_generator as as_generator,
    replicate_streams as replicate_streams,
    run_bootstrap as run_bootstrap,
    stationary_blocks as stationary_blocks,
)
from ._forecasts.classes import check_classes as check_classes, classify as classify
from ._forecasts.panel import Panel as Panel
from ._forecasts.races import (
    Statistics as Statistics,
    errors_by_class as errors_by_class,
    race as race,
    regress_errors as regress_errors,
    spread_shares as spread_shares,
)
from ._forecasts.volatility import (
    ForecastDays as ForecastDays,
    risk_race as risk_race,
    variance_race as variance_race,
)
from ._series import student_test as student_test
from ._stability import stability as stability
