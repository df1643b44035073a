"""The option quotes that are printed in the papers."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

PAPERS: dict[str, dict[str, object]] = {
    # Table 2: Telemar. Only 24/252 and a continuous rate reproduce the paper's estimates.
    "almeida-dana-2005": {
        "date": "2002-11-13",
        "strike": [20.0, 22.0, 24.0, 26.0, 28.0, 30.0, 32.0],
        "price": [4.30, 2.70, 1.42, 0.63, 0.25, 0.10, 0.04],
        "volume": [418.0, 418.0, 3526.0, 4046.0, 2458.0, 566.0, 35.0],
        "tau": 24 / 252,
        "spot": 23.6,
        "rate": 0.23,
        "dividend": 0.0,
    },
    # Table 6.2 and appendix A: the S&P 500.
    "lin-2002": {
        "date": "2001-08-14",
        "strike": [1100.0, 1195.0, 1270.0, 1050.0, 1175.0, 1450.0, 995.0, 1200.0, 1650.0],
        "price": [91.0, 6.8, 0.9, 176.6, 87.5, 4.2, 286.8, 156.3, 16.4],
        "tau": [0.00822] * 3 + [0.5836] * 3 + [1.8493] * 3,
        "spot": 1186.73,
        "rate": [0.034] * 3 + [0.0331] * 3 + [0.0365] * 3,
        "dividend": [0.01162] * 3 + [0.01309] * 3 + [0.0129] * 3,
    },
}


def printed_calls(paper: str) -> "pd.DataFrame":
    import pandas as pd

    columns = PAPERS[paper]
    return pd.DataFrame(columns).assign(date=pd.Timestamp(columns["date"]), kind="call")
