"""Small simulated stand-ins for the files, data and stages that an example takes for granted."""

import functools
import re
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd

from sweepfarm.estimators import simulate_history
from sweepfarm.market import simulate_market, simulate_quotes
from tests.docs.blocks import ROOT
from tests.release.stores import JOBS

# The most of each that an example gets, as a key of a job or as a flag.
MOST = {"replicates": 19, "saltelli": 8, "--bootstrap": 19}
FIRST_DAY = "2019-05-06"
OWN_STUDY = "def {}(kappa=1.0, xi=1.0):\n    return {{'price': kappa + xi**2}}\n"
_ABOUT_THE_DAY = ["date", "expiry", "strike", "kind", "bid", "ask", "spot"]


def for_shipped_job(settings):
    """Write the files that a job's --set flags name; quotes come with their underlying's prices."""
    text = " ".join(settings)
    files = dict(re.findall(r"data\.\w+\.(quotes|prices)=(\S+)", text))
    window = re.search(r"window=(\d+)", text)
    if "quotes" in files:
        sizes = {"history_days": int(window[1]), "hours_per_day": 1} if window else {}
        market = simulate_market(days=8, start=FIRST_DAY, **sizes)
        write(files["quotes"], market.quotes[_ABOUT_THE_DAY])
        if "prices" in files:
            write(files["prices"], market.prices.rename("close").rename_axis("date").reset_index())
    elif files:
        days = int(window[1]) + 30 if window else 300
        write(files["prices"], prices(["hourly", f"window={days}"]))


@functools.cache
def _quotes(start, expiries):
    return simulate_quotes(5, start=start, expiries=expiries, strikes=9)[_ABOUT_THE_DAY]


def quotes(words):
    """What a command's flags, or the like in Python or TOML, say of its file of quotes."""
    text = " ".join(words)
    day = re.search(r"--date (\S+)", text)
    table = _quotes(day[1] if day else FIRST_DAY, (7 if "--max-days" in words else 28, 91, 182))
    if day:
        table = table[table.date == day[1]].drop(columns="date")
    elif "--window" not in words:
        table = table[table.date <= table.date.unique()[1]]
    if names := _tickers(words):
        table = pd.concat(table.assign(ticker=name) for name in names)
    elif "--dividends" in words:  # Their table may be of several underlyings.
        table = table.assign(ticker=Path(words[0]).stem)
    return table.rename(columns=dict(re.findall(r"--column (\w+)=(\S+)", text)))


def prices(words):
    """Enough days for the longest window named, in bars as short as the shortest step."""
    text = " ".join(words)
    windows = [int(each) for each in re.findall(r"window[ =](\d+)", text)]
    per_day = 78 if "5min" in text else 13 if re.search(r"min\b|bars|hourly", text) else 1
    days = max(windows) + 2 if windows else {78: 150, 13: 300, 1: 1500}[per_day]

    def one(seed):
        return simulate_history(
            bars=days * per_day,
            bars_per_day=per_day,
            parameters={"alpha": 20.0, "nu": 0.5},
            seed=seed,
            start="2014-01-02",
        ).rename_axis("date")

    if names := _tickers(words):
        tables = (one(at).to_frame("close").assign(ticker=name) for at, name in enumerate(names))
        return pd.concat(tables).reset_index()
    if "returns=log-percent" in text:
        return (100 * np.log(one(0)).diff().dropna()).rename("returns").reset_index()
    return one(0).rename("close").reset_index()


def _tickers(words):
    named = re.findall(r"underlying[ =](\S+)", " ".join(words))
    return ["AAA", "BBB"] if named == ["all"] else named


def write(name, table):
    """Put a table where a file's name, a folder's or a glob leads."""
    path = Path(name.replace("*", "simulated"))
    path = path if path.suffix else path / "simulated.csv"
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix == ".parquet":
        table.to_parquet(path)
    else:
        table.to_csv(path, index=False)


def small_settings(job):
    """The settings that make a shipped job as small as it is in the release's fixtures."""
    keys = JOBS.get(job, "").split()
    return [each if each.startswith("data.") else f"stages.{each}" for each in keys]


def shrunk(value):
    if not isinstance(value, dict):
        return value
    return {
        key: min(each, MOST[key]) if key in MOST and type(each) is int else shrunk(each)
        for key, each in value.items()
    }


def whole_job(part):
    """A job file's excerpt, with the data and the earlier stages that it names and lacks."""
    race = tomllib.loads((ROOT / "jobs/model-race.toml").read_text(encoding="utf-8"))
    race["stages"]["dynamics"]["fixed"] = {"length": 2450, "simulations": 1}
    stages = race["stages"] | {"fit": {"study": "calibrate", "inputs": {"quotes": "spx"}}}
    data = {
        "spx": {"simulated_quotes": {"days": 1}},
        "market": {"simulated_market_quotes": {"days": 3}},
        "history": {"simulated_market_prices": {"days": 3}},
    }
    job = {"data": {}, "stages": {}} | shrunk(part)
    if not job["stages"]:
        for name, entry in job["data"].items():
            kind = "quotes" if any("quotes" in key for key in entry) else "prices"
            study = "calibrate" if kind == "quotes" else "estimate"
            job["stages"][f"of_{name}"] = {"study": study, "inputs": {kind: name}}
    waiting = list(job["stages"].values())
    while waiting:
        for source in waiting.pop().get("inputs", {}).values():
            name = source if isinstance(source, str) else source["from"]
            if name not in job["data"] | job["stages"]:
                if name in data:
                    job["data"][name] = data[name]
                else:
                    job["stages"] = {name: stages[name]} | job["stages"]
                    waiting.append(stages[name])
    return job


def as_flags(entry):
    """A `[data]` entry's options, or a Python call's, as the words that `quotes` reads."""
    columns = [f"--column {name}={header}" for name, header in entry.get("columns", {}).items()]
    return columns + [f"--{key} {entry[key]}" for key in ("date", "underlying") if key in entry]
