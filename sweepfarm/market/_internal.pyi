from ._inspect import Inspection as Inspection, inspect_files as inspect_files
from ._options import (
    FileOptions as FileOptions,
    PrepareOptions as PrepareOptions,
    QuoteOptions as QuoteOptions,
    check_names as check_names,
    flag_name as flag_name,
)
from ._report import total as total
