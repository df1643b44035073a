import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm


def _chain(
    date="2019-04-25", days=(22, 57, 148), strikes=range(2600, 3201, 50), rate=0.025, dividend=0.018
):
    """Black-Scholes calls and puts on a smile, from scipy alone. The spot is 2900."""
    grid = pd.MultiIndex.from_product([days, strikes, ["call", "put"]]).to_frame(index=False)
    life, strike, kind = grid[0], grid[1].astype(float), grid[2]
    tau, sign = life / 365, np.where(kind == "call", 1, -1)
    forward = 2900 * np.exp((rate - dividend) * tau)
    width = (0.2 - 0.2 * np.log(strike / 2900)) * np.sqrt(tau)
    d1 = np.log(forward / strike) / width + width / 2
    price = sign * (forward * norm.cdf(sign * d1) - strike * norm.cdf(sign * (d1 - width)))
    price *= np.exp(-rate * tau)
    start = pd.Timestamp(date).as_unit("us")
    return pd.DataFrame(
        {
            "date": start,
            "expiry": start + pd.to_timedelta(life, unit="D"),
            "strike": strike,
            "kind": kind,
            "price": price,
            "bid": price - 0.125,
            "ask": price + 0.125,
            "spot": 2900.0,
        }
    )


@pytest.fixture(scope="session")
def chain():
    return _chain


@pytest.fixture
def write(tmp_path):
    def write(content, name="data.csv", encoding="utf-8"):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return write
