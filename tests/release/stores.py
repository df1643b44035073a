"""The recipe for a fixture: stores that hold every built-in study, on simulated data.

    python -m tests.release.stores NAME [STORE...]

Run it at a release, and for the stores of a study whose version has risen. Never run it again for
an old fixture. The archive holds the stores, their input files and job files, and `made.json`.
"""

import contextlib
import hashlib
import json
import shutil
import subprocess
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path

import llvmlite.binding

import sweepfarm
from sweepfarm.estimators import simulate_history
from sweepfarm.market import simulate_quotes

# Each shipped job, made small.
JOBS = {
    "almeida-dana-estimators": "data.history.simulated_prices.bars=1400 resamples.replicates=5 "
    "paths.replicates=3 paths.over.rho=[0.0,-0.5] mean_squares.replicates=3 "
    "mean_squares.over.rho=[0.0]",
    "almeida-dana-smile": "resamples.replicates=20",
    "asymptotic-trust": "error.over.alpha=[50] error.over.rho=[-0.5] error.fixed.paths=2000 "
    "error.fixed.tau=[0.1,0.25]",
    "bootstrap-coverage": " ".join(
        f"{stage}.replicates=2 {stage}.fixed.resamples=19"
        for stage in ("fast_scale", "few_expiries", "heston")
    ),
    "demo": "data.market.simulated_quotes.days=3 resamples.replicates=19 "
    "prices.over.point.saltelli=8",
    "estimator-coverage": "bootstraps.replicates=2 bootstraps.fixed.resamples=5 "
    "realistic.replicates=2 constant.replicates=2",
    "estimator-race": "data.history.simulated_prices.bars=1400 trials.replicates=2 "
    "other_trials.replicates=2 other_trials.over.alpha=[30.0]",
    "fiorentini-rolling": "data.history.simulated_market_prices.days=12 "
    "data.market.simulated_market_quotes.days=12 table_2.over.column.cases={once={length=2450}} "
    "dynamics.fixed.length=2450 dynamics.fixed.simulations=1",
    "forecast-race": "data.history.simulated_prices.bars=2100 windows.inputs.prices.window=130 "
    "race.fixed.horizons=[1,2] race.fixed.resamples=100",
    "fouque-skew": "",
    "fouque-spectra": "data.history.simulated_prices.bars=2048 spectra.over.alpha=[100]",
    "gomez-smiles": "",
    "gomez-two-scales": "data.history.simulated_prices.bars=7800 "
    "data.history.simulated_prices.bars_per_day=13 resamples.replicates=3 "
    "fast.fixed.curves=false joint.fixed.curves=false trials.over.half_width=[3,7] "
    "trials.replicates=2 fourier.over.hold_rho=[0.0,-0.4]",
    "lin-calibrations": "",
    "model-race": "data.history.simulated_market_prices.days=12 "
    "data.market.simulated_market_quotes.days=12 dynamics.fixed.length=2450 "
    "dynamics.fixed.simulations=1",
    "sensitivity": "sampled.over.point.saltelli=8",
    "smiles-panel": "data.market.simulated_quotes.days=6",
    "surfaces-and-models": "data.market.simulated_quotes={days=2,expiries=[28,91,273],strikes=7} "
    "two_factors.inputs.quotes.window=2 two_factors.fixed.model=rough-heston models.fixed.starts=1 "
    'models.over.model=["heston","rough-heston","rough-bergomi"] simpler.over.model=["cev"]',
    "surface-sweep": "runs.replicates=2 runs.fixed.paths=1000 runs.over.xi=[0.6]",
}
COMMANDS = {
    "heston": "calibrate quotes --bootstrap 19",
    "thin": "calibrate thin.csv",
    "line": "calibrate quotes --model fast-scale --window 2 --bootstrap 19",
    "steady": "calibrate quotes --window 2 --robust --weights spread --bootstrap 19",
    "compared": "calibrate quotes --model heston,cev,slow-scale",
    "own-model": "calibrate quotes --model mine:Lognormal",
    "optimum": "run optimum.toml",
    "past": "run past.toml",
    "rolling-garch": "estimate prices.csv --model garch --window 300 --every 100 --bootstrap 3",
    "rolling-exp-ou": "estimate prices.csv --window 300 --every 100",
    "tails": "run tails.toml",
    "wild": "run jobs/surface-sweep.toml --set=stages.runs.replicates=2 "
    "--set=stages.runs.fixed.paths=1000 --set=stages.runs.over.xi=[0.9] "
    "--set=stages.runs.over.rho=[-0.5,0.9]",
    "models": "run models.toml",
    "fits": "run fits.toml",
    "surfaces": "run surfaces.toml",
}
# The studies of quotes that rest on GARCH's search.
OPTIMUM = """seed = 3
data.market.simulated_market_quotes.days = 1
data.history.simulated_market_prices.days = 1

[stages]
dynamics = { study = "indirect-inference", inputs.prices = "history", fixed.length = 2450 }

[stages.garch]
study = "garch-volatility"
inputs = { quotes = "market", prices = { from = "history", window = 490 } }
"""
# The studies of quotes that may take a volatility from past prices.
PAST = """seed = 3
data.market.simulated_market_quotes.days = 3
data.history.simulated_market_prices.days = 3

[stages.fast]
study = "fast-scale"
inputs = { quotes = "market", prices = { from = "history", window = 100 } }

[stages.slow]
study = "slow-scale"
inputs = { quotes = "market", prices = { from = "history", window = 100 } }

[stages.both]
study = "two-scale"
inputs = { quotes = "market", prices = { from = "history", window = 100 } }

[stages.compared]
study = "compare-models"
inputs = { quotes = "market", prices = { from = "history", window = 490 } }
fixed.models = ["historical", "garch"]

[stages.tomorrow]
study = "out-of-sample"
inputs.quotes = "market"
inputs.earlier = { from = "market", lag = 1 }
inputs.fast = { from = "fast", lag = 1 }

[stages.regression]
study = "error-regression"
inputs.forecasts = { from = "tomorrow", across = ["date"] }
inputs.prices = { from = "history", whole = true }
fixed.variables = ["moneyness", "volatility"]
"""
OWN_MODEL = """from dataclasses import dataclass

from sweepfarm.models import FourierModel, parameter


@dataclass(frozen=True)
class Lognormal(FourierModel):
    sigma: float = parameter(above=0, bounds=(0.01, 2), start=0.2)

    def log_characteristic(self, u, tau):
        return -0.5 * self.sigma**2 * tau * (u * u + 1j * u)
"""
# What no shipped job reaches.
MODELS = """seed = 3
[data]
market = { quotes = "quotes/day0.csv" }
simulated = { simulated_quotes = { days = 1 } }
history = { prices = "prices.csv" }

[stages.calibrated]
study = "calibrate"
inputs = { quotes = "market" }
over.model = ["bates", "stein-stein", "hull-white", "cev", "black-scholes", "two-scale"]
over.loss = ["vol", "relative"]

[stages.feller]
study = "calibrate"
inputs = { quotes = "market" }
fixed = { feller = true, starts = 3 }

[stages.known]
study = "calibrate"
inputs = { quotes = "simulated" }
over.model = ["heston", "stein-stein"]

[stages.recovered]
study = "recovery"
inputs = { quotes = "simulated", fit = "known" }

[stages.trial]
study = "estimator-trial"
fixed = { model = "garch", omega = 2e-6, alpha = 0.05, beta = 0.9, bars = 500, bars_per_day = 1 }
replicates = 2

[stages.slow]
study = "slow-scale"
inputs = { quotes = "market" }

[stages.both]
study = "two-scale"
inputs = { quotes = "market" }
over.method = ["two-step", "wrp"]

[stages.realised]
study = "historical-volatility"
inputs = { prices = "history" }

[stages.estimated]
study = "estimate"
inputs = { prices = "history" }
over.model = ["arch", "garch", "nagarch", "heston", "exp-ou"]

[stages.blocks]
study = "bootstrap-estimate"
inputs = { prices = "history", fit = "estimated" }
fixed = { scheme = "block" }
over.model = ["arch", "garch", "exp-ou", "heston"]
replicates = 5

[stages.basic]
study = "estimate-intervals"
inputs = { fit = "estimated", resamples = { from = "blocks", across = ["replicate"] } }
fixed = { interval = "basic" }
"""
# Each fit to quotes, and a barrier, at the least cost.
FITS = """seed = 3
data.market.quotes = "quotes/day0.csv"

[stages]
bates = { study = "calibrate", inputs.quotes = "market", fixed.model = "bates" }
fast = { study = "fast-scale", inputs.quotes = "market", fixed.robust = true }
slow = { study = "slow-scale", inputs.quotes = "market", fixed.weights = "vega" }
both = { study = "two-scale", inputs.quotes = "market" }
compared = { study = "compare-models", inputs.quotes = "market", fixed.models = ["bates"] }
coverage = { study = "bootstrap-coverage", fixed = { expiries = 5, resamples = 19 } }

[stages.premium]
study = "risk-premium"
inputs.quotes = "market"
fixed.dynamics = { kappa = 3, theta = 0.04, xi = 0.6, rho = -0.7 }

[stages.knocked-out]
study = "simulated-surface"
fixed = { v0 = 0.04, kappa = 2, theta = 0.05, xi = 0.5, rho = -0.6, tau = 0.1, paths = 500 }
over = { strike = [100], upper_barrier = [105] }
"""
# Each method's surface, and a bootstrap of one.
SURFACES = """seed = 3
data.market.quotes = "quotes/day0.csv"

[stages.fit]
study = "surface"
inputs.quotes = "market"
over.model = ["mixture", "svi", "sabr"]
fixed = { maturities = [7, 45], moneyness = [0.8, 1.0, 1.05], deltas = [-0.25, 0.5] }

[stages.resamples]
study = "bootstrap-calibration"
inputs = { quotes = "market", fit = "fit" }
over.model = ["svi"]
replicates = 2
"""
# Student's t shocks and several factors, in each study of histories.
TAILS = """seed = 3
data.history.simulated_prices = { bars = 1400, degrees = 5 }

[stages]
fit = { study = "estimate", inputs.prices = "history", over.model = ["exp-ou", "multiscale"] }
moving = { study = "historical-volatility", inputs.prices = "history", fixed.window = 20 }
segments = { study = "estimate-segments", inputs.prices = "history", fixed.depth = 1 }
trial = { study = "estimator-trial", fixed = { bars = 1400, degrees = 5 }, replicates = 2 }

[stages.resamples]
study = "bootstrap-estimate"
inputs = { prices = "history", fit = "fit" }
replicates = 2
"""
SIMULATED = {
    "bates": "v0=0.04, kappa=2, theta=0.05, xi=0.5, rho=-0.6, jump_rate=1, jump_mean=-0.1, "
    "jump_vol=0.1",
    "black-scholes": "sigma=0.2",
    "cev": "sigma=2, beta=0.5",
    "exp-ou": "sigma_bar=0.2, alpha=20, nu=0.4, rho=-0.5",
    "nagarch": "omega=2e-6, alpha=0.05, beta=0.9, gamma=-0.5",
    "hull-white": "sigma=0.2, xi=0.8, rho=-0.3",
    "stein-stein": "vol0=0.2, kappa=3, theta=0.25, xi=0.3, rho=-0.5",
    "two-scale-exp-ou": "sigma_bar=0.2, alpha=20, nu=0.4, delta=1, nu_slow=0.3, rho=-0.5",
}


def arithmetic():
    """Equal on machines that should give the same bits."""
    cpu = llvmlite.binding.get_host_cpu_features().flatten()
    libraries = [version(name) for name in ("numpy", "scipy", "numba", "pandas", "statsmodels")]
    return hashlib.sha256(repr([cpu, libraries, sys.version_info[:2]]).encode()).hexdigest()[:16]


def write_inputs(folder):
    (folder / "quotes").mkdir()
    quotes = simulate_quotes(4, seed=7, strikes=9)
    for index, (_, day) in enumerate(quotes.groupby("date")):
        day.to_csv(
            folder / ("tomorrow.csv" if index == 3 else f"quotes/day{index}.csv"), index=False
        )
    first = quotes.groupby("date").expiry.transform("min") == quotes.expiry
    quotes[first & (quotes.date < quotes.date.max())].to_csv(folder / "thin.csv", index=False)
    dynamics = {"sigma_bar": 0.2, "alpha": 12, "nu": 0.5, "rho": -0.4}
    prices = simulate_history(parameters=dynamics, bars=800, bars_per_day=1, seed=7).round(4)
    prices.rename("close")[:-100].to_csv(folder / "prices.csv")
    prices.rename("close").to_csv(folder / "longer.csv")
    (folder / "optimum.toml").write_text(OPTIMUM)
    (folder / "past.toml").write_text(PAST)
    (folder / "mine.py").write_text(OWN_MODEL)
    paths = [
        f'\n[stages.{name}]\nstudy = "simulated-surface"\n'
        f'fixed = {{ model = "{name}", {values}, tau = 0.25, strike = [95, 105], paths = 500 }}\n'
        for name, values in SIMULATED.items()
    ]
    (folder / "models.toml").write_text(MODELS + "".join(paths))
    (folder / "fits.toml").write_text(FITS)
    (folder / "surfaces.toml").write_text(SURFACES)
    (folder / "tails.toml").write_text(TAILS)
    shutil.copytree(Path(sweepfarm.__file__).parents[1] / "jobs", folder / "jobs")


def commands():
    found = {name: text.split() for name, text in COMMANDS.items()}
    for name, text in JOBS.items():
        settings = [each if each.startswith("data.") else f"stages.{each}" for each in text.split()]
        found[name] = ["run", f"jobs/{name}.toml", *(f"--set={each}" for each in settings)]
    return found


def anonymise(store, folder):
    for record in (store / "sweepfarm").rglob("*.json"):
        content = json.loads(record.read_text().replace(f"{folder}/", "").replace(str(folder), "."))
        if record.name == "run.json":
            content |= {"host": "localhost", "machine": "localhost"}
        record.write_text(json.dumps(content))


def write_fixture(name, wanted):
    archive = Path(__file__).resolve().with_name(f"stores-{name}")
    made = {key: each for key, each in commands().items() if key in wanted or not wanted}
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        folder = Path.cwd()
        write_inputs(folder)
        for key, words in made.items():
            where = ["--store", f"{key}.zarr", "--workers", "0"]
            subprocess.run([sys.executable, "-Bm", "sweepfarm", *words, *where], check=True)
            anonymise(folder / f"{key}.zarr", folder)
        Path("made.json").write_text(json.dumps({"arithmetic": arithmetic(), "commands": made}))
        shutil.make_archive(str(archive), "xztar", folder, owner="root", group="root")


if __name__ == "__main__":
    write_fixture(sys.argv[1], sys.argv[2:])
