"""A simulated market, written at random, is read right, doubted or refused: never wrong in silence.

For many more seeds: python -m tests.market.read.test_random_markets [FIRST] STOP
"""

import io
import json
import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import norm

from sweepfarm import InputError
from sweepfarm.market import prepare_quotes

# In English, as a program might write it, in other words, and in German, French and Chinese.
NAMES = {
    "date": "Date|quote_date|snapshot_date|Handelstag|Date de cotation|交易日期",
    "expiry": "Expiration|exdate|expiry_dt|Verfallstag|Échéance|到期日",
    "days": "DTE|maturity|days_to_exp|Restlaufzeit|Jours|剩余天数",
    "years": "T|ttm|time_to_exp|Laufzeit|Maturité|剩余期限",
    "strike": "Strike|K|strike_px|Basispreis|Prix d'exercice|行权价",
    "kind": "Type|cp_flag|opt_type_code|Optionstyp|Type d'option|期权类型",
    "bid": "Bid|best_bid|bid_quote|Geld|Prix acheteur|买价",
    "ask": "Ask|best_offer|ask_quote|Brief|Prix vendeur|卖价",
    "price": "Settlement|mid|option_mid_px|Abrechnungspreis|Compensation|结算价",
    "vol": "IV|impl_volatility|iv_market|Implizite Volatilität|Volatilité implicite|隐含波动率",
    "spot": "Underlying Price|S0|spot_level|Kurs Basiswert|Cours du sous-jacent|标的价格",
    "rate": "Rate|r|r_rate|Zinssatz|Taux sans risque|无风险利率",
    "dividend": "Dividend Yield|q|q_div|Dividendenrendite|Taux de dividende|股息率",
    "symbol": "Option Symbol|contract|name|Kontrakt|Code|合约代码",
}
CODES = (
    *("call put", "C P", "CE PE", "1 2", "2 1", "0 1", "1 0", "1 -1", "A B", "True False"),
    *("Kauf Verkauf", "achat vente", "认购 认沽"),
)
LIVES = (
    *(["expiry"], ["expiry"], ["symbol"], ["days"], ["years"], ["expiry", "days"]),
    *(["symbol", "sessions"], ["expiry", "sessions"], ["symbol", "years"], ["expiry", "symbol"]),
)


class Market:
    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.spot = self.pick(2.5, 45.0, 100.0, 820.0, 4500.0, 60000.0)
        self.level, self.skew = rng.uniform(0.1, 0.7), rng.uniform(-0.15, 0.03)
        self.rate, self.dividend = rng.uniform(0.012, 0.06), rng.uniform(0.007, 0.03)
        start = pd.Timestamp("2021-03-01") + pd.Timedelta(days=rng.integers(900))
        dates = pd.bdate_range(start, periods=self.pick(1, 1, 3))
        weeks = rng.choice(np.arange(2, 55), self.pick(1, 2, 3, 5), replace=False)
        expiries = pd.date_range(dates[-1], periods=55, freq="W-FRI")[np.sort(weeks)]
        step = self.pick(0.02, 0.04) if self.level > 0.25 else self.pick(0.01, 0.02)
        half = self.pick(3, 5, 8)
        strikes = (self.spot * (1 + step * np.arange(-half, half + 1))).round(3)
        index = pd.MultiIndex.from_product([dates, expiries, strikes, [1, -1]])
        rows = index.to_frame(index=False, name=["date", "expiry", "strike", "sign"])
        rows["days"] = (rows.expiry - rows.date).dt.days
        rows["years"] = years = rows.days / 365
        rows["vol"] = self.smile(rows.strike)
        forward, width = (
            self.spot * np.exp((self.rate - self.dividend) * years),
            rows.vol * years**0.5,
        )
        d1, sign = np.log(forward / rows.strike) / width + width / 2, rows.sign
        paid = forward * norm.cdf(sign * d1) - rows.strike * norm.cdf(sign * (d1 - width))
        self.rows = rows.assign(
            price=sign * paid * np.exp(-self.rate * years), spot=self.spot, forward=forward
        )
        self.language, self.options = rng.integers(6), {}

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def chance(self, share):
        return self.rng.random() < share

    def smile(self, strike):
        moneyness = np.log(strike / self.spot)
        return self.level + self.skew * moneyness + 0.3 * moneyness**2

    def name(self, field):
        return NAMES[field].split("|")[self.language]

    def chain(self):
        rows, percent = self.rows, self.pick(1, 100)
        spelling = self.pick("%Y-%m-%d", "%Y%m%d", "%d-%b-%Y", "%d.%m.%Y", "%m/%d/%Y")
        spelling = spelling.replace("%m/%d", "%d/%m") if self.language in (3, 4) else spelling
        lives, quoted = (
            self.pick(*LIVES),
            self.pick("price", "bid", "bid", "vol", "bid vol", "coin"),
        )
        quoted = "price" if quoted == "coin" and self.spot < 10 else quoted
        self.kinds = self.pick("both", "both", "both", "out of the money", "calls")
        if self.kinds != "both":
            rows = rows[
                rows.sign
                == (1 if self.kinds == "calls" else np.where(rows.strike < rows.forward, -1, 1))
            ]
        side = rows.sign.map({1: "C", -1: "P"})
        figures = (1000 * rows.strike).round().astype(int).astype(str).str.zfill(8)
        columns = {
            "date": rows.date.dt.strftime(spelling),
            "expiry": rows.expiry.dt.strftime(spelling),
            "symbol": "XSP" + rows.expiry.dt.strftime("%y%m%d") + side + figures,
            "days": rows.days,
            "years": rows.years.round(6),
        }
        if "sessions" in lives:
            lives = [lives[0], "days"]
            columns["days"] = np.busday_count(
                *(rows[n].to_numpy("M8[D]") for n in ("date", "expiry"))
            )
        table = pd.DataFrame({name: columns[name] for name in ("date", *lives)}, rows.index)
        table["strike"] = (rows.strike * self.pick(1, 1, 1, 100, 1000)).round(3)
        # Nothing could show that volatilities have their kinds the wrong way round.
        codes = self.pick(*CODES, *["P C", "-1 1"] * ("vol" not in quoted)).split()
        table["kind"] = rows.sign.map({1: codes[0], -1: codes[1]})
        value = {"vol": percent * rows.vol, "coin": rows.price / self.spot}.get(
            quoted.removeprefix("bid "), rows.price
        )
        if quoted.startswith("bid"):
            turned = self.pick(1, 1, 1, 1, -1)
            table["bid"], table["ask"] = value * (1 - 0.01 * turned), value * (1 + 0.01 * turned)
        else:
            table[self.pick("vol", "price") if quoted == "vol" else "price"] = value
        if quoted in ("price", "bid") and self.chance(0.3):
            table["vol"] = percent * rows.vol
        if self.kinds != "both" or quoted not in ("price", "bid") or self.chance(0.5):
            unit = self.pick(1, 100)
            table = table.assign(
                spot=self.spot, rate=unit * self.rate, dividend=unit * self.dividend
            )
        if table.date.nunique() == 1 and self.chance(0.3):
            table, self.options["date"] = table.drop(columns="date"), rows.date.iloc[0]
        if self.kinds == "both" and "symbol" not in table and self.chance(0.25):
            return self.side_by_side(table, rows.sign)
        table = table.iloc[:, self.rng.permutation(table.shape[1])]
        return table.sample(frac=1, random_state=0) if self.chance(0.2) else table

    def side_by_side(self, table, sign):
        own = [name for name in ("bid", "ask", "price", "vol") if name in table]
        sides = [table[sign == one].reset_index(drop=True) for one in self.pick((1, -1), (-1, 1))]
        shared = sides[0].drop(columns=[*own, "kind"])
        return pd.concat([sides[0][own], shared, sides[1][own]], axis=1)

    def matrix(self):
        self.kinds = "both"
        self.rows = rows = self.rows[self.rows.date == self.rows.date.min()]
        times = self.pick("expiry", "days", "years")
        grid = rows[rows.sign == 1].pivot(index=times, columns="strike", values="vol")
        ratios = grid.columns / self.spot
        labels = self.pick(grid.columns, ratios, 100 * ratios, [f"{r:.1%}" for r in ratios])
        grid = (self.pick(1, 100) * grid).set_axis(labels, axis=1).rename(columns=str)
        grid.index = grid.index.astype(str) if times == "expiry" else grid.index
        grid = grid.rename_axis(columns=None, index=None)
        grid = grid.T if self.chance(0.5) else grid
        self.options = {name: getattr(self, name) for name in ("spot", "rate", "dividend")}
        self.options["date"] = rows.date.iloc[0]
        return grid.rename_axis(self.pick("", "", self.name(times), self.name("strike"))).to_csv()

    def written(self):
        if self.chance(0.2):
            return self.matrix().encode()
        table = self.chain()
        groups = dict(list(table.groupby("expiry"))) if "expiry" in table else {"all": table}
        titled = "expiry" in table and self.chance(0.5)
        groups = {
            key.replace("/", "."): rows.drop(columns=["expiry"] * titled).rename(columns=self.name)
            for key, rows in groups.items()
        }
        form = self.pick("text", "text", "text", "blocks", "sheets", "json")
        how = self.pick({}, {"sep": ";", "decimal": ","}, {"sep": "\t"}) | {"index": False}
        if form == "json" and table.columns.is_unique:
            return json.dumps(
                {key: rows.to_dict("records") for key, rows in groups.items()}
            ).encode()
        if form == "sheets":
            with pd.ExcelWriter(data := io.BytesIO()) as writer:
                for key, rows in groups.items():
                    rows.to_excel(writer, sheet_name=key, index=False)
            return data.getvalue()
        if form == "blocks":
            title = f"{self.name('expiry')}: {{}}\n" * titled
            text = "\n".join(title.format(key) + rows.to_csv(**how) for key, rows in groups.items())
        else:
            text = table.rename(columns=self.name).to_csv(**how)
        return text.encode(self.pick("utf-8", "gbk" if self.language == 5 else "cp1252"), "replace")

    def is_right(self, day):
        """Each expiry has its strikes near the money, and each of those its volatility."""
        truth = self.rows[self.rows.date == day.date.iloc[0]]
        near = truth[np.abs(np.log(truth.strike / self.spot)) < self.level * truth.years**0.5]
        wanted = set(zip(near.expiry, near.strike.round(3), strict=True))
        found = set(zip(day.expiry, day.strike.round(3), strict=True))
        errors = np.abs(day.implied_vol / self.smile(day.strike) - 1)
        return len(wanted & found) > 0.8 * len(wanted) and errors.max() < 0.01


def outcome(seed, folder):
    market, path = Market(seed), folder / f"market{seed}.dat"
    path.write_bytes(market.written())
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        try:
            quotes = prepare_quotes(path, calendar="none", **market.options)
        except InputError as error:
            return "refused", str(error)
    if quotes.empty:
        return "refused", "no quote passes the screen"
    doubts = quotes.attrs["report"]["doubts"]
    doubted = {date for dates in doubts.values() for date in dates}
    days = {str(date.date()): day for date, day in quotes.groupby("date")}
    expected = set(market.rows.date.astype(str))
    if all(date in days and market.is_right(days[date]) for date in (expected | {*days}) - doubted):
        return ("doubted", ", ".join(doubts)) if doubts else ("right", "")
    return "wrong", str(quotes.attrs["report"]["notes"])


def test_a_random_file_is_never_wrong_in_silence(tmp_path):
    outcomes = [outcome(seed, tmp_path)[0] for seed in range(40)]
    assert [seed for seed, one in enumerate(outcomes) if one == "wrong"] == []
    assert outcomes.count("right") > 28


if __name__ == "__main__":
    counts = Counter()
    with tempfile.TemporaryDirectory() as name:
        for seed in range(*map(int, sys.argv[1:])):
            verdict, reason = outcome(seed, Path(name))
            counts[verdict] += 1
            if verdict != "right":
                print(seed, verdict, reason.replace(name, ""))
    print(dict(counts))
