"""The job of `sweepfarm estimate`."""

from collections.abc import Mapping, Sequence

from sweepfarm.estimators import _internal as history


def estimate_job(
    data: Mapping[str, object],
    model: str,
    fixed: Mapping[str, object],
    over: Mapping[str, Sequence[str]],
    *,
    window: int | None = None,
    every: int = 21,
    bootstrap: int | None = None,
) -> dict[str, object]:
    """A stage `fit` of the [data] entry `data`, with `fixed` and `over` as in the study estimate.

    It rolls if given a `window` of days. `bootstrap` adds that many `resamples`, and `intervals`.
    """
    prices = {"from": "prices", "window": window, "every": every} if window else "prices"
    if window and "prices" in data:  # Windows are laid on the period, and never cut by it.
        period = {key: fixed[key] for key in ("start", "end") if key in fixed}
        data = {**data, **period}
        fixed = {key: value for key, value in fixed.items() if key not in period}
    stages: dict[str, object] = {
        "fit": {
            "study": "estimate",
            "description": f"{model}, with 95% intervals",
            "inputs": {"prices": prices},
            "fixed": {**fixed, "model": model},
            "over": over,
        }
    }
    if bootstrap:
        # Workers are sent only the modules that a stage itself names.
        own = {"estimator": model} if ":" in model else {}
        stages["resamples"] = {
            "study": "bootstrap-estimate",
            "inputs": {"prices": prices, "fit": "fit"},
            "fixed": {"scheme": history.find_estimator(model).default_scheme, **own},
            "replicates": bootstrap,
        }
        stages["intervals"] = {
            "study": "estimate-intervals",
            "description": "95% bootstrap intervals",
            "inputs": {"fit": "fit", "resamples": {"from": "resamples", "across": ["replicate"]}},
            "fixed": own,
        }
    return {"name": "estimate", "data": {"prices": data}, "stages": stages}
