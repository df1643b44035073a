from ._inspect import Inspection as Inspection, inspect_files as inspect_files
from ._options import (
    FileOptions as FileOptions,
    PrepareOptions as PrepareOptions,
    QuoteOptions as QuoteOptions,
    flag_name as flag_name,
    is_universe as is_universe,
)
from ._pieces.histories import (
    HistoryParser as HistoryParser,
    PriceParser as PriceParser,
    add_histories as add_histories,
    are_one_history as are_one_history,
    one_history as one_history,
)
from ._pieces.listing import (
    address_of as address_of,
    are_files as are_files,
    named_among as named_among,
    present_files as present_files,
    side_tables as side_tables,
)
from ._pieces.panel import (
    ORDER_IS_OPEN as ORDER_IS_OPEN,
    ManyPanels as ManyPanels,
    OnePanel as OnePanel,
    day_frame as day_frame,
    has_flawed_column as has_flawed_column,
    has_volatility_table as has_volatility_table,
    might_share_day as might_share_day,
    prepared_day as prepared_day,
    side_digests as side_digests,
    underlyings_in as underlyings_in,
)
from ._pieces.parsers import (
    Parsed as Parsed,
    QuoteParser as QuoteParser,
)
from ._read.each_file import (
    name_of_file as name_of_file,
    namesakes_among as namesakes_among,
    numbered_tickers as numbered_tickers,
)
from ._read.files import Paths as Paths, Source as Source
from ._read.history.variables import read_variables as read_variables
from ._read.prices import Bars as Bars, History as History, flag_splits as flag_splits
from ._report import FileAccount as FileAccount, listed as listed, total as total
from ._universe.load import (
    Universe as Universe,
    check_spot_of_many as check_spot_of_many,
    joined_prices as joined_prices,
    universe_prices as universe_prices,
    universe_quotes as universe_quotes,
    wanted_names as wanted_names,
)
from ._universe.split import Split as Split, are_named_alike as are_named_alike
