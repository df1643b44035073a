"""Draw demo.png from the store that `make demo` writes: python docs/images/demo.py demo.zarr"""

import sys
from pathlib import Path

from matplotlib.figure import Figure

import sweepfarm
from sweepfarm import report

results = sweepfarm.open_results(sys.argv[1])
figure = Figure(figsize=(10, 6), layout="constrained")
figure.suptitle("make demo: Heston's model on simulated data", x=0.008, ha="left", weight="bold")
(daily, smiles), (bootstrap, sobol) = figure.subplots(2, 2)

report.plot_parameters(results, "v0", stage="recovery", ax=daily)
report.plot_smiles(results, where={"date": "2023-01-02"}, expiries=4, ax=smiles)
report.plot_distribution(results, "rho", ax=bootstrap)
report.plot_sobol(results, ax=sobol)

titles = {
    daily: "Rolling calibration: each day's volatility, recovered and true",
    smiles: "One day's quotes and fitted smiles",
    bootstrap: "Bootstrap: that day's correlation",
    sobol: "Monte Carlo sensitivity of a call: Sobol indices",
}
for ax, title in titles.items():
    ax.set_title(title, loc="left", fontsize=10)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=100)
