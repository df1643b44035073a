from ._inspect import Inspection as Inspection, inspect_files as inspect_files
from ._options import (
    FileOptions as FileOptions,
    PrepareOptions as PrepareOptions,
    QuoteOptions as QuoteOptions,
    flag_name as flag_name,
)
from ._read.history.variables import read_variables as read_variables
from ._report import listed as listed, total as total
