from ._bootstrap.intervals import (
    BootstrapInterval as BootstrapInterval,
    bootstrap_interval as bootstrap_interval,
)
from ._forecasts.tests import (
    compare_proportions as compare_proportions,
    diebold_mariano as diebold_mariano,
)
from ._regression import Regression as Regression, regress as regress
from ._sensitivity import (
    BumpEffects as BumpEffects,
    SobolIndices as SobolIndices,
    bump_design as bump_design,
    bump_effects as bump_effects,
    saltelli_design as saltelli_design,
    sobol_indices as sobol_indices,
)
from ._series import (
    SeriesTests as SeriesTests,
    Significance as Significance,
    series_tests as series_tests,
)
from ._summary import (
    Estimate as Estimate,
    ReplicateSummary as ReplicateSummary,
    pool_replicates as pool_replicates,
    summarise_replicates as summarise_replicates,
)
