"""Studies as people write them, each resumed unchanged and changed: none stale, none refused.

Each text defines `study`, and perhaps `fixed`. `$K` is the number that its author changes. As a
script, each run has a fresh namespace. As a notebook, one namespace lives on, and the change is
made by running the text again.
"""

import sys

import numpy as np
import pytest

import sweepfarm
from sweepfarm import InputError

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
    "quantlib evaluation date": """
import QuantLib as ql
ql.Settings.instance().evaluationDate = ql.Date($K, 3, 2021)
def study(x): return ql.Date(1, 1, 2030) - ql.Settings.instance().evaluationDate + x
""",
    "frozen distribution": """
from scipy import stats
shocks = stats.t(df=2 + $K)
def study(x, rng): return shocks.rvs(random_state=rng) + shocks.cdf(x)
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
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    import QuantLib as ql

    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("STRANGERS_RATE", "0")
    yield
    sys.modules.pop("strangers_config", None)
    ql.Settings.instance().resetEvaluationDate()


@pytest.mark.parametrize("name", STUDIES)
def test_a_study_resumes_unchanged_and_is_refused_changed(name, store):
    def define(k, namespace=None):
        namespace = namespace or {"__name__": "__main__"}
        exec(IMPORTS + STUDIES[name].replace("$K", str(k)), namespace)
        return namespace

    def sweep(namespace, count, **options):
        study, fixed = namespace["study"], namespace.get("fixed")
        found = sweepfarm.sweep(study, {"x": range(count)}, fixed, workers=0, **options)
        return found.drop_vars("seconds", errors="ignore").to_array().to_numpy()

    sweep(notebook := define(1), 30, store=store)
    sweep(notebook, 35, store=store)
    before = sweep(define(1), 40, store=store)
    with pytest.raises(InputError, match="different study"):
        sweep(define(2, notebook), 40, store=store)
    with pytest.raises(InputError, match="different study"):
        sweep(define(2), 40, store=store)
    after = sweep(define(2), 40, store=store, recompute=True)
    assert not np.array_equal(after, before)
    np.testing.assert_array_equal(after, sweep(define(2), 40))
