from sweepfarm.inference._forecast_tests import compare_proportions, diebold_mariano
from sweepfarm.inference._intervals import BootstrapInterval, bootstrap_interval
from sweepfarm.inference._regression import Regression, regress
from sweepfarm.inference._sensitivity import (
    BumpEffects,
    SobolIndices,
    bump_design,
    bump_effects,
    saltelli_design,
    sobol_indices,
)
from sweepfarm.inference._series import SeriesTests, Significance, series_tests
from sweepfarm.inference._summary import (
    Estimate,
    ReplicateSummary,
    pool_replicates,
    summarise_replicates,
)

__all__ = [
    "BootstrapInterval",
    "BumpEffects",
    "Estimate",
    "Regression",
    "ReplicateSummary",
    "SeriesTests",
    "Significance",
    "SobolIndices",
    "bootstrap_interval",
    "bump_design",
    "bump_effects",
    "compare_proportions",
    "diebold_mariano",
    "pool_replicates",
    "regress",
    "saltelli_design",
    "series_tests",
    "sobol_indices",
    "summarise_replicates",
]
