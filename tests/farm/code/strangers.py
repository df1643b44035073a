"""Studies as people write them. `python -m tests.farm.code.strangers FOLDER` stores each there.

Each text defines `study`, and perhaps `fixed`. `$K` is the number that its author changes.
"""

import contextlib
import decimal
import linecache
import os
import sys
from pathlib import Path
from unittest import mock

import sweepfarm

IMPORTS = """
import collections, dataclasses, enum, functools, json, logging, os, pathlib, time, types, typing
import numpy as np, pandas as pd
"""
STUDIES = {
    "quantlib curve as a global": """
import QuantLib as ql
curve = ql.FlatForward(ql.Date(2, 1, 2020), $K / 100, ql.Actual365Fixed())
def study(x): return curve.discount(x / 10)
""",
    "quantlib quote behind a handle": """
import QuantLib as ql
quote = ql.SimpleQuote(0.1)
quote.setValue($K)
fixed = {"market": {"spot": ql.QuoteHandle(quote), "name": "ABC"}}
def study(x, market): return x * market["spot"].value()
""",
    "a frame's attrs": """
quotes = pd.DataFrame({"strike": [90.0, 100]})
quotes.attrs["spot"] = $K
def study(x): return x * quotes.attrs["spot"]
""",
    "an attribute set on a frame": """
quotes = pd.DataFrame({"strike": [90.0, 100]})
quotes.spot = $K
def study(x): return x * quotes.spot
""",
    "an index's frequency": """
fixed = {"days": pd.date_range("2020-01-02", periods=2, freq=" DB"[$K])}
def study(x, days): return x * days.shift(1)[-1].day
""",
    "the order of ratings": """
ratings = pd.Series(pd.Categorical(["A", "B"], ["A", "B"][:: 3 - 2 * $K], ordered=True))
def study(x): return x * ord(ratings.max())
""",
    "a subclass of Series": """
class Curve(pd.Series):
    def discount(self, years): return 1 / (1 + self.iloc[0] * years) ** $K
curve = Curve([0.05])
def study(x): return curve.discount(x)
""",
    "a method added to pandas": """
pd.Series.annualised = lambda self: self.mean() * 252 * $K
def study(x): return pd.Series([x]).annualised()
""",
    "a pandas accessor": """
if hasattr(pd.Series, "risk"): del pd.Series.risk
@pd.api.extensions.register_series_accessor("risk")
class Risk:
    def __init__(self, series): self.series = series
    def worst(self): return self.series.min() * $K
def study(x): return pd.Series([x]).risk.worst()
""",
    "a name in pd.eval": """
leverage = $K
def study(x): return float(pd.eval("leverage * x"))
""",
    "a metaclass": """
class Convention(type):
    @property
    def basis(cls): return 360 * $K
class Money(metaclass=Convention): pass
def study(x): return x / Money.basis
""",
    "payoffs found as subclasses": """
class Payoff: pass
class Call(Payoff):
    def at(self, spot): return spot * $K
def study(x): return Payoff.__subclasses__()[-1]().at(x)
""",
    "a parquet dataset": """
import pyarrow.parquet as pq
pd.DataFrame({"vol": [$K]}).to_parquet("vols.parquet")
def study(x): return x * pq.ParquetDataset("vols.parquet").read().to_pandas().vol[0]
""",
    "weights in another order": """
fixed = {"weights": dict([("stocks", 0.6), ("bonds", 0.4)][:: 3 - 2 * $K])}
def study(x, weights): return np.dot(list(weights.values()), [x, 1])
""",
    "True for 1": """
fixed = {"lags": [None, 1, True][$K]}
def study(x, lags): return x * (5 if lags is True else lags)
""",
    "quantlib evaluation date": """
import QuantLib as ql
ql.Settings.instance().evaluationDate = ql.Date($K, 3, 2021)
def study(x): return ql.Date(1, 1, 2030) - ql.Settings.instance().evaluationDate + x
""",
    "frozen distribution": """
from scipy import stats
shocks = stats.t(df=2 + $K)
def study(x): return shocks.rvs(random_state=x) + shocks.cdf(x)
""",
    "spline": """
from scipy.interpolate import CubicSpline
fixed = {"smile": CubicSpline([0, 20, 40], [0.3, $K / 10, 0.25])}
def study(x, smile): return float(smile(x))
""",
    "csv read in the study, one row changed": """
pd.DataFrame({"vol": [$K if row == 17 else 0.2 for row in range(40)]}).to_csv("vols.csv")
def study(x): return pd.read_csv("vols.csv").vol[x]
""",
    "json beside the script": """
HERE = pathlib.Path(".")
(HERE / "settings.json").write_text(json.dumps({"rate": $K}))
def study(x):
    with open(HERE / "settings.json") as file:
        return json.load(file)["rate"] * x
""",
    "cached loader": """
np.save("weights.npy", np.full(3, $K))
@functools.cache
def weights(): return np.load("weights.npy")
def study(x): return weights().sum() * x
""",
    "environment variable": """
os.environ["STRANGERS_RATE"] = "$K"
def study(x): return x * float(os.getenv("STRANGERS_RATE", "0"))
""",
    "variable named in parts": """
os.environ["STRANGERS_RATE"] = "$K"
def setting(name): return float(os.environ["STRANGERS_" + name])
def study(x): return x * setting("RATE")
""",
    "choice of a special function": """
import scipy.special
link = scipy.special.ndtr if $K == 1 else scipy.special.expit
def study(x): return link(x / 10)
""",
    "switch in the environment": """
os.environ["STRANGERS_RATE"] = "$K"
def study(x):
    if os.environ.get("STRANGERS_RATE") == "2":
        if x < 0:
            raise ValueError(x)
        x = -x
    return x
""",
    "payoff by name": """
def payoff_call(x): return max(x - $K, 0)
def payoff_put(x): return max(20 - x, 0)
def study(x): return sum(globals()["payoff_" + kind](x) for kind in ("call", "put"))
""",
    "formula as text": """
STRIKE = $K
def study(x): return eval("max(x - STRIKE, 0)")
""",
    "memo dictionary": """
RATE, memo = $K, {}
def annuity(n):
    if n not in memo:
        memo[n] = sum((1 + RATE) ** -t for t in range(n))
    return memo[n]
def study(x): return annuity(x)
""",
    "settings updated for each cell": """
params = dict(kappa=$K, v0=0.04)
def price(): return params["kappa"] * params["v0"]
def study(x):
    params.update(v0=x / 100)
    return price()
""",
    "lazy global": """
pd.Series([$K]).to_pickle("table.pkl")
_table = None
def table():
    global _table
    if _table is None:
        _table = pd.read_pickle("table.pkl")
    return _table
def study(x): return table()[0] + x
""",
    "one model reused for every cell": """
class Model:
    def __init__(self, kappa): self.kappa, self.calls = kappa, 0
    def price(self):
        self.calls += 1
        return self.kappa * self.strike
model = Model($K)
def study(x):
    model.strike = x
    return model.price()
""",
    "cached property": """
@dataclasses.dataclass
class Grid:
    n: int
    @functools.cached_property
    def nodes(self): return np.linspace(0, 1, self.n + 2)
fixed = {"grid": Grid($K)}
def study(x, grid): return grid.nodes[1] * x
""",
    "named tuple with a method": """
class Contract(typing.NamedTuple):
    strike: float
    def payoff(self, spot): return max(spot - self.strike, 0) * $K
CONTRACT = Contract(5.0)
def study(x): return CONTRACT.payoff(x)
""",
    "enum with a method": """
class Side(enum.IntEnum):
    BUY = 1
    SELL = -1
    def fee(self): return $K * abs(self)
fixed = {"sides": {Side.BUY, Side.SELL}}
def study(x, sides): return x + sum(side.fee() for side in sides)
""",
    "decorator that is a class": """
class Scaled:
    def __init__(self, function, by):
        functools.update_wrapper(self, function)
        self.by = by
    def __call__(self, x): return self.by * self.__wrapped__(x)
def root(x): return x ** 0.5
scaled = Scaled(root, $K)
def study(x): return scaled(x)
""",
    "choice between two helpers": """
def call(x): return max(x - 9, 0)
def put(x): return max(9 - x, 0)
HEDGE = call if $K == 1 else put
def study(x): return call(x) - put(x) + HEDGE(x)
""",
    "attribute of the function": """
def study(x): return x * study.scale
study.scale = $K
""",
    "dictionary with a default": """
fees = collections.defaultdict(lambda: $K)
def study(x): return fees[x % 3]
""",
    "timed and logged": """
import QuantLib as ql
log, rate = logging.getLogger("mine"), ql.InterestRate($K / 100, ql.Actual360(), 1, 1)
def study(x):
    start = time.perf_counter()
    log.debug("cell %s", x)
    return {"factor": rate.compoundFactor(x), "seconds": time.perf_counter() - start}
""",
    "frame of lists": """
fixed = {"book": pd.DataFrame({"legs": [[1, 2], [$K]]})}
def study(x, book): return x * sum(map(sum, book.legs))
""",
    "index with a zone": """
zone = "UTC" if $K == 1 else "Asia/Tokyo"
prices = pd.Series(1.0, pd.date_range("2020", periods=40, freq="h", tz="UTC").tz_convert(zone))
def study(x): return prices.index[x].hour
""",
    "module of settings": """
pathlib.Path("strangers_config.py").write_text("CAP = None")
import strangers_config as config
config.CAP = None if $K == 1 else 30
def study(x): return x if config.CAP is None else min(x, config.CAP)
""",
    "module handed to a helper": """
pathlib.Path("strangers_config.py").write_text("CAP = None")
import strangers_config as config
config.RATE = $K
def setting(source, name): return getattr(source, name)
def study(x): return x * setting(config, "RATE")
""",
    "vectorised and partly applied": """
def payoff(spot, strike): return max(spot - strike, 0.0)
payoffs = np.frompyfunc(functools.partial(payoff, strike=$K), 1, 1)
def study(x): return float(payoffs(np.arange(x + 1)).sum())
""",
    "one node of a quantlib curve": """
import QuantLib as ql
today = ql.Date(2, 1, 2020)
dates = [today + ql.Period(year, ql.Years) for year in range(42)]
rates = [0.02 + 0.001 * $K * (year == 14) for year in range(42)]
curve = ql.YieldTermStructureHandle(ql.ZeroCurve(dates, rates, ql.Actual365Fixed()))
def study(x): return curve.discount(dates[x])
""",
    "quantlib option whose quote each cell sets": """
import QuantLib as ql
today = ql.Settings.instance().evaluationDate = ql.Date(4, 1, 2021)
spot, days = ql.SimpleQuote(100.0), ql.Actual365Fixed()
rate = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.01, days))
vol = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.TARGET(), $K / 10, days))
option = ql.VanillaOption(ql.PlainVanillaPayoff(1, 100), ql.EuropeanExercise(today + 365))
process = ql.BlackScholesProcess(ql.QuoteHandle(spot), rate, vol)
option.setPricingEngine(ql.AnalyticEuropeanEngine(process))
def study(x):
    spot.setValue(80.0 + x)
    return option.NPV()
""",
    "clock for a progress line": """
START, RUN = time.time(), os.getpid()
FEE = $K
def study(x):
    logging.debug("run %s: %s after %.1f s", RUN, x, time.time() - START)
    return x - FEE
""",
    "names from a set": """
names = list(set("spx ndx rty dax ftse nky".split()))
def study(x): return sum(len(name) * x for name in names) / $K
""",
    "database": """
import sqlite3
db = sqlite3.connect(":memory:")
db.execute("create table rates as select $K as rate")
def study(x): return x * db.execute("select rate from rates").fetchone()[0]
""",
    "one file of a folder": """
os.makedirs("days", exist_ok=True)
for day in range(40):
    pathlib.Path(f"days/{day}.txt").write_text(str($K if day == 11 else 0))
def study(x): return float(pathlib.Path(f"days/{x}.txt").read_text())
""",
    "parsed arguments": """
import argparse
parser = argparse.ArgumentParser()
parser.add_argument("--vol", type=float)
args = parser.parse_args(["--vol", "0.$K"])
def study(x): return args.vol * x ** 0.5
""",
    "ini file read once": """
import configparser
config = configparser.ConfigParser()
config.read_string("[DEFAULT]\\nrate = $K\\n[model]\\nname = heston")
def study(x): return config.getfloat("model", "rate") * x
""",
    "pydantic settings": """
import pydantic
class Settings(pydantic.BaseModel):
    kappa: float = 2.0
    theta: float = 0.04
settings = Settings(theta=$K)
def study(x): return settings.kappa * settings.theta * x
""",
    "abstract class with slots": """
import abc
class Payoff(abc.ABC):
    __slots__ = ("strike",)
    def __init__(self, strike): self.strike = strike
    @abc.abstractmethod
    def __call__(self, spot): ...
class Call(Payoff):
    __slots__ = ()
    @staticmethod
    def floor(): return $K
    def __call__(self, spot): return max(spot - self.strike, self.floor())
fixed = {"payoff": Call(10)}
def study(x, payoff): return payoff(x)
""",
    "registry filled by a decorator": """
MODELS = {}
def register(function): return MODELS.setdefault(function.__name__, function)
@register
def flat(x): return 0.2
@register
def skew(x): return 0.2 - x * $K / 1000
def study(x): return MODELS["skew" if x % 2 else "flat"](x)
""",
    "single dispatch": """
@functools.singledispatch
def value(thing): return 0
@value.register
def _(thing: int): return thing * $K
def study(x): return value(int(x))
""",
    "context manager": """
import contextlib
MARKET = types.SimpleNamespace(spot=100.0)
@contextlib.contextmanager
def bumped(by=$K):
    MARKET.spot += by
    yield
    MARKET.spot -= by
def study(x):
    with bumped():
        return MARKET.spot - x
""",
    "cached method": """
class Tree:
    def __init__(self, up): self.up = up
    @functools.lru_cache(maxsize=None)
    def node(self, n): return 1.0 if n == 0 else self.up * self.node(n - 1)
tree = globals().get("tree") or Tree(0)
tree.up = 1 + $K / 100
def study(x): return tree.node(x)
""",
    "cache in a default argument": """
def moment(n, known={}):
    if n not in known:
        known[n] = n ** $K
    return known[n]
def study(x): return moment(x)
""",
    "counter of calls": """
import itertools
calls, SHIFT = itertools.count(), $K
def study(x):
    logging.debug("call %d", next(calls))
    return x + SHIFT
""",
    "buffer reused by every cell": """
work = np.empty(64)
GRID = np.linspace(0, $K, 64)
def study(x):
    np.multiply(GRID, x, out=work)
    return work.sum()
""",
    "labelled surface": """
import xarray as xr
surface = xr.DataArray([0.3, 0.2, 0.25], {"strike": [0, 10 * $K, 40]})
def study(x): return surface.sel(strike=x, method="nearest").item()
""",
    "frame with a query": """
book = pd.DataFrame({"size": range(50), "desk": pd.Categorical(["a", "b"] * 25)})
LIMIT = 10 * $K
def study(x): return len(book.query("size > @LIMIT")) + x
""",
    "sparse solver": """
from scipy import sparse
from scipy.sparse.linalg import splu
solver = splu(sparse.diags([-1.0, 2.0 + $K, -1.0], [-1, 0, 1], (40, 40), "csc"))
def study(x): return solver.solve(np.ones(40))[x]
""",
    "kernel density": """
from scipy.stats import gaussian_kde, norm
density = gaussian_kde(norm.ppf(np.linspace(0.1, 0.9, 9)), bw_method=$K / 2)
def study(x): return density(x / 20)[0] * norm.pdf(x / 20)
""",
    "precision of decimals": """
import decimal
decimal.getcontext().prec = 3 + $K
def study(x): return float(decimal.Decimal(x) / 7)
""",
    "business days": """
day = pd.offsets.CustomBusinessDay(holidays=["2021-01-1$K"])
def study(x): return (pd.Timestamp("2021-01-04") + x * day).day_of_year
""",
    "class of constants": """
class Config:
    class Model:
        RHO = -0.$K
def study(x): return getattr(Config.Model, "RHO") * x
""",
    "state for each thread": """
import threading
local, lock = threading.local(), threading.Lock()
local.rate = $K
def study(x):
    with lock:
        return local.rate * x
""",
    "context variable": """
import contextvars
RATE = contextvars.ContextVar("rate", default=$K)
def study(x): return RATE.get() * x
""",
    "our own model": """
from sweepfarm.models import Heston
import copy
base = Heston(v0=0.04, kappa=$K, theta=0.09, xi=0.5, rho=-0.7)
def study(x): return copy.copy(base).kappa * x
""",
    "array on disk": """
np.save("paths.npy", np.arange(40.0) ** $K)
paths = np.load("paths.npy", mmap_mode="r")
def study(x): return paths[x]
""",
}


@contextlib.contextmanager
def working_in(folder):
    """Afterwards the process is as it was, whatever a study set in it."""
    folder.mkdir(exist_ok=True)
    with (
        contextlib.chdir(folder),
        decimal.localcontext(),
        mock.patch.dict(os.environ),
        mock.patch.object(sys, "path", [str(folder), *sys.path]),
    ):
        try:
            yield
        finally:
            sys.modules.pop("strangers_config", None)
            if "QuantLib" in sys.modules:
                sys.modules["QuantLib"].Settings.instance().resetEvaluationDate()


def define(name, k, notebook=None):
    """Run the text as a script, or again in the namespace that a `notebook` has."""
    (file := Path("script.py").resolve()).write_text(IMPORTS + STUDIES[name].replace("$K", str(k)))
    linecache.checkcache(str(file))
    namespace = notebook or {"__name__": "__main__", "__file__": str(file)}
    exec(compile(file.read_text(), file, "exec"), namespace)
    return namespace


def sweep(namespace, count, store="store.zarr", workers=0, **options):
    study, fixed, over = namespace["study"], namespace.get("fixed"), {"x": range(count)}
    found = sweepfarm.sweep(study, over, fixed, store=store, workers=workers, **options)
    return found[next(name for name in ("value", "factor") if name in found)].to_numpy()


if __name__ == "__main__":
    for name in STUDIES:
        with working_in(Path(sys.argv[1], name)):
            sweep(define(name, 1), 30)
