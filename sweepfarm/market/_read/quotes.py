"""Option quotes from any number of files, as one long table."""

from collections.abc import Iterable, Iterator

import pandas as pd
import pyarrow as pa

from sweepfarm.market._options import QuoteOptions
from sweepfarm.market._read.chain import COLUMN_ORDER, read_chain
from sweepfarm.market._read.curves import GivenTerms
from sweepfarm.market._read.each_file import read_each
from sweepfarm.market._read.evidence.columns import looks_like_chain
from sweepfarm.market._read.files import Paths
from sweepfarm.market._read.table import Table
from sweepfarm.market._read.vol_tables.reader import read_volatilities
from sweepfarm.market._read.vol_tables.shape import find_shape
from sweepfarm.market._report import FileAccount, Report, file_report


def read_quotes(paths: Paths, **options: object) -> pd.DataFrame:
    """Read option quotes as one row per contract and day.

    Nothing is screened here: only rows that are not an option on the chosen underlying, or that
    cannot be read, are left out, and each is counted.

    Parameters
    ----------
    paths
        A file, folder, glob or DataFrame, or a list of them.
    **options
        For what a file leaves open: `columns`, `units`, `underlying`, `date_order`, `decimal`,
        `separator`, `encoding`, `sheet`, `timezone` and `max_megabytes`. For what it lacks: `date`,
        `expiry`, `kind`, `kind_codes`, `spot`, `rate` and `dividend`. For tables of volatilities:
        `smile_axis`, `delta_convention` and `atm_convention`.

    Returns
    -------
    DataFrame
        The columns date, expiry, strike, kind ("call" or "put") and price (the middle of bid and
        ask where there are both), and as far as they are known bid, ask, volume, spot, rate,
        dividend and others. A file of implied volatilities has those, and no prices until it is
        prepared; one that has them beside prices gives them as stated_vol. Rows that a check doubts
        have reading_doubts. An account of the reading is in `.attrs["report"]`.

    Examples
    --------
    >>> import pandas as pd
    >>> from sweepfarm.market import read_quotes
    >>> chain = pd.DataFrame({"Strike": [95, 100], "Bid": [6.4, 2.9], "Ask": [6.6, 3.1]})
    >>> quotes = read_quotes(chain, date="2024-01-02", expiry="2024-03-15", kind="call", spot=100)
    >>> quotes.price.tolist()
    [6.5, 3.0]
    """
    accounts: list[FileAccount] = []
    tables = list(quote_tables(paths, QuoteOptions.of(options), accounts))
    return as_frame(joined(tables), file_report(accounts))


def quote_tables(
    paths: Paths, options: QuoteOptions, accounts: list[FileAccount]
) -> Iterator[pa.Table]:
    """Each file's quotes in turn."""
    given = GivenTerms(options)
    for quotes in read_each(paths, options, read_table, accounts, in_parts=True):
        for note in given.notes:
            accounts[-1].note(note)
        yield given.apply(quotes)


def read_table(table: Table, options: QuoteOptions) -> pa.Table:
    """One table's quotes, whether it is a chain or a table of volatilities."""
    shape = find_shape(table, options)
    return read_chain(table, options) if shape is None else read_volatilities(table, shape, options)


def looks_like_quotes(table: Table, options: QuoteOptions) -> bool:
    """Whether a table was meant as quotes, even if they cannot be read."""
    shape = find_shape(table, options)
    if shape is not None and (shape.is_certain or options.smile_axis is not None):
        return True
    return looks_like_chain(table, options)


def joined(tables: Iterable[pa.Table]) -> pa.Table:
    return pa.concat_tables(tables, promote_options="permissive")


def as_frame(quotes: pa.Table, report: Report) -> pd.DataFrame:
    names = [name for name in COLUMN_ORDER if name in quotes.column_names]
    names += sorted(set(quotes.column_names) - set(names))
    frame = quotes.select(names).to_pandas(use_threads=False, ignore_metadata=True)
    frame.attrs["report"] = report
    return frame
