"""B3's "Séries históricas": fixed-width records, each starting with its record type."""

from collections.abc import Iterable

import pandas as pd

from sweepfarm.market._report import FileAccount

OPENING = "00COTAHIST"
_RECORD, _TRAILER, _WIDTH = "01", "99", 245
# The closing bids and offers are mostly empty, and are not read.
_FIELDS = {
    "DATA_PREGAO": slice(2, 10),
    "CODNEG": slice(12, 24),
    "TPMERC": slice(24, 27),
    "NOMRES": slice(31, 32),
    "PREULT": slice(108, 121),
    "QUATOT": slice(152, 170),
    "PREEXE": slice(188, 201),
    "DATVEN": slice(202, 210),
}
_IN_CENTS = ("PREULT", "PREEXE")  # They are quoted for a lot.
_LOT, _ISIN, _TRAILER_COUNT = slice(210, 217), slice(230, 242), slice(31, 42)
_MARKETS = {"010": "share", "070": "call", "080": "put"}


def read_cotahist(lines: Iterable[str], account: FileAccount) -> pd.DataFrame:
    """Each option is named after the share with its ISIN, and has that share's close as spot."""
    cells: dict[str, list[float | str]] = {name: [] for name in _FIELDS}
    isins, stated = [], None
    for number, line in enumerate(lines, start=1):
        if line.startswith(_TRAILER):
            stated = line[_TRAILER_COUNT].lstrip("0")
        if not line.startswith(_RECORD):
            continue
        record, lot = {name: line[span].strip() for name, span in _FIELDS.items()}, line[_LOT]
        figures = [lot, *(record[name] for name in _IN_CENTS)]
        if len(line) < _WIDTH or not all(map(str.isdecimal, figures)):
            raise account.error(f"line {number} is cut short or damaged. Download it again.")
        for name, cell in record.items():
            cells[name].append(int(cell) / (100 * max(int(lot), 1)) if name in _IN_CENTS else cell)
        isins.append(line[_ISIN])
    if stated not in (str(len(isins)), str(len(isins) + 2)):
        says = f"its trailer counts {stated}" if stated else "no trailer"
        account.warnings.append(f"it has {len(isins):,} records but {says}, so it is incomplete.")
    markets = [_MARKETS.get(str(code), "other") for code in cells["TPMERC"]]
    keys = list(zip(cells["DATA_PREGAO"], isins, strict=True))
    shares = [row for row, market in enumerate(markets) if market == "share"]
    closes = {keys[row]: cells["PREULT"][row] for row in shares}
    tickers = {isins[row]: cells["CODNEG"][row] for row in shares}
    return pd.DataFrame(cells).assign(
        CODNEG=[
            tickers.get(isin, isin) if market in ("call", "put") else code
            for isin, market, code in zip(isins, markets, cells["CODNEG"], strict=True)
        ],
        TPMERC=markets,
        NOMRES=["european" if mark == "E" else "american" for mark in cells["NOMRES"]],
        spot=[closes.get(key, float("nan")) for key in keys],
    )
