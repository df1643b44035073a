from ._prepare.days import PreparedDays as PreparedDays, prepare_quotes as prepare_quotes
from ._read.prices import read_prices as read_prices
from ._read.quotes import read_quotes as read_quotes
from ._simulate_market import simulate_market as simulate_market
from ._simulate_quotes import simulate_quotes as simulate_quotes
