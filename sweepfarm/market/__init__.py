"""Market files, as people have them, turned into clean option quotes and price series."""

from typing import TYPE_CHECKING

from sweepfarm._lazy import lazy_names

if TYPE_CHECKING:
    from sweepfarm.market._prepare import PreparedDays, prepare_quotes
    from sweepfarm.market._prices import read_prices
    from sweepfarm.market._quotes import read_quotes
    from sweepfarm.market._simulate import simulate_quotes
    from sweepfarm.market._simulate_market import simulate_market

__all__ = [
    "PreparedDays",
    "prepare_quotes",
    "read_prices",
    "read_quotes",
    "simulate_market",
    "simulate_quotes",
]
# Lazy, so that the command line can list the readers' options without importing pandas.
__getattr__ = lazy_names(
    __name__,
    PreparedDays="_prepare",
    prepare_quotes="_prepare",
    read_prices="_prices",
    read_quotes="_quotes",
    simulate_market="_simulate_market",
    simulate_quotes="_simulate",
)


def __dir__() -> list[str]:
    return __all__
