from ._inspect import Inspection as Inspection, inspect_files as inspect_files
from ._options import (
    FileOptions as FileOptions,
    PrepareOptions as PrepareOptions,
    QuoteOptions as QuoteOptions,
    flag_name as flag_name,
    is_universe as is_universe,
)
from ._read.history.variables import read_variables as read_variables
from ._report import listed as listed, total as total
from ._universe.load import (
    Universe as Universe,
    universe_prices as universe_prices,
    universe_quotes as universe_quotes,
    wanted_names as wanted_names,
)
