from sweepfarm.inference._summary import (
    Estimate,
    ReplicateSummary,
    pool_replicates,
    summarise_replicates,
)

__all__ = [
    "Estimate",
    "ReplicateSummary",
    "pool_replicates",
    "summarise_replicates",
]
