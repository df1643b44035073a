"""The strike by column against the strike by symbol, and the bid against the ask."""

import numpy as np
import pyarrow as pa

from sweepfarm._core import Floats
from sweepfarm.market._checks import with_doubt
from sweepfarm.market._options import QuoteOptions, setting
from sweepfarm.market._read.evidence.smiles import Smiles, with_column, with_thin_days
from sweepfarm.market._report import FileAccount


def settle_strikes(
    quotes: pa.Table, smiles: Smiles, by_symbol: Floats, account: FileAccount, options: QuoteOptions
) -> pa.Table:
    """Where the two differ, the order of the day's prices decides. Units are settled elsewhere."""
    own, source = smiles.strike, f"column {account.columns['strike']!r}"
    compared, known = f"{source} with the symbols", by_symbol > 0
    if not known.any():
        return quotes
    scale = 10 ** np.rint(np.log10(np.median((own / np.where(known, by_symbol, 1))[known][:200])))
    rival = by_symbol * scale
    # A symbol has three decimals at most.
    differs = known & (np.abs(own - rival) > 1e-3 * scale + 1e-6 * own)
    if not differs.any():
        account.agreed("strike", compared)
        return quotes
    verdict = smiles.prefers(strike=np.where(differs, rival, own))
    rounded = (own % 1 == 0) & (np.abs(own - rival) < 1)
    moved = differs & ((verdict > 0) | rounded) & ("strike" not in (options.columns or {}))
    conflict = f"{source} and the symbols differ on some strikes"
    if moved.any():
        reason = (
            "the column has rounded them" if rounded[moved].all() else "the prices bear them out"
        )
        account.followed("strike", compared, f"{conflict}. The symbols are used, since {reason}")
    if (differs & ~moved & (verdict < 0)).any():
        evidence = f"{conflict}, and the prices bear out the column"
        account.followed("strike", f"the symbols with {source}", evidence)
    if (open_ := differs & ~moved & (verdict >= 0)).any():
        evidence = (
            f"{conflict}. The column is used: confirm it with {setting('columns.contract', '')}, "
            f"or use the symbols with {setting('columns.strike', '')}"
        )
        doubt = account.doubted("strike", compared, "strike-contradicted", evidence)
        quotes = with_doubt(quotes, doubt, open_)
    return with_column(quotes, "strike", np.where(moved, rival, own))


def settle_bids(
    quotes: pa.Table, smiles: Smiles, names: tuple[str, str], account: FileAccount, given: bool
) -> pa.Table:
    """Exchange bid and ask on days when nearly all are crossed, unless the user named them."""
    bid, ask = (quotes[name].to_numpy() for name in names)
    crossed, sound = (bid > ask) & (ask > 0), (bid < ask) & (bid > 0)
    compared = "the bids with the asks"
    suspect = exchanged = np.zeros(len(quotes), dtype=bool)
    if crossed.any():
        against, along = (smiles.per_day(np.arange(len(bid)), one) for one in (crossed, sound))
        suspect = (against >= 3 + 0.3 * along)[smiles.day]
        exchanged = with_thin_days(against >= 3 + 10 * along, against, along)[smiles.day]
        exchanged &= not given
    if exchanged.any():
        account.followed("bid", compared, "the bids are above the asks, so the two are exchanged")
        quotes = with_column(quotes, names[0], np.where(exchanged, ask, bid))
        quotes = with_column(quotes, names[1], np.where(exchanged, bid, ask))
    if (suspect & ~exchanged).any():
        evidence = (
            "many bids are above their asks. Check the columns, and name them with "
            f"{setting(f'columns.{names[0]}', 'HEADER')} and the same for {names[1]}"
        )
        doubt = account.doubted("bid", compared, "bid-contradicted", evidence)
        quotes = with_doubt(quotes, doubt, suspect & ~exchanged)
    elif sound.any() and not exchanged.any():
        account.agreed("bid", compared)
    return quotes
