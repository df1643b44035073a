"""Market files, as people have them, turned into clean option quotes and price series."""

from sweepfarm.market._prepare import PreparedDays, prepare_quotes
from sweepfarm.market._prices import read_prices
from sweepfarm.market._quotes import read_quotes
from sweepfarm.market._simulate import simulate_quotes

__all__ = ["PreparedDays", "prepare_quotes", "read_prices", "read_quotes", "simulate_quotes"]
