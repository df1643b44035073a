"""The style of exercise that a root or a file's name suggests."""

import re

from sweepfarm.market._read.layouts import OTHER_EUROPEAN_ROOTS, US_INDEX_ROOTS
from sweepfarm.market._read.table import Table

STYLES = {"a": "american", "e": "european", "美": "american", "欧": "european", "歐": "european"}
"""By the first letter of a cell in a column of styles."""

# As in nvda_eod_201601.txt or nvda_2016-01.csv.
_ROOT_AND_DATE = re.compile(r"([A-Z]{1,5})(?:[-_]EOD)?[-_](?:19|20)\d\d")
_NO_ROOTS = {"DATA", "CHAIN", "EOD", "INDEX", "OPT", "OPTS", "GSPC", "SP", "SNP", "TEST", "PART"}


def suggested_style(table: Table, root: str | None, in_us: bool) -> tuple[str | None, str | None]:
    """The style and its source. In the United States, all but indices and currencies are American.

    The main indices get none, since their settlement marks them.
    """
    source = "root"
    if not in_us and table.layout.root_in_name:
        if root is None:
            found = _ROOT_AND_DATE.match(re.split(r"[/\\]", table.account.file)[-1].upper())
            root, source = found[1] if found and found[1] not in _NO_ROOTS else None, "file name"
        in_us = root is not None
    if not in_us or root in US_INDEX_ROOTS:
        return None, None
    return "european" if root in OTHER_EUROPEAN_ROOTS else "american", source
