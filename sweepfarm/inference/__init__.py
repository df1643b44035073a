from sweepfarm.inference._intervals import BootstrapInterval, bootstrap_interval
from sweepfarm.inference._sensitivity import (
    BumpEffects,
    SobolIndices,
    bump_design,
    bump_effects,
    saltelli_design,
    sobol_indices,
)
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
    "ReplicateSummary",
    "SobolIndices",
    "bootstrap_interval",
    "bump_design",
    "bump_effects",
    "pool_replicates",
    "saltelli_design",
    "sobol_indices",
    "summarise_replicates",
]
