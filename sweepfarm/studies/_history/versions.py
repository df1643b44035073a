"""Which stored stages of earlier versions the studies of histories would still reproduce."""

from collections.abc import Mapping

from sweepfarm.estimators import _internal as history

Stored = Mapping[str, list[object]]

FORMER_DEFAULTS = {"shocks": "normal"}
# Weekly, monthly, tick and weekend-filled prices were prepared otherwise, and only cells show it.
WITNESSES = ("returns_used", "dt", "estimate")
_SEARCHED_OTHERWISE = ("garch", "nagarch", "arch", "heston")


def sampled_alike(version: int, stored: Stored, default_step: str = "auto") -> bool:
    """Earlier versions cut steps of days elsewhere, and left stubs out of a resampled day."""
    steps = stored.get("step", [default_step])
    return not any(history.parse_step(each) for each in steps)


def resampled_alike(version: int, stored: Stored) -> bool:
    """They could also miss GARCH's highest likelihood.

    Heston's fit rests on GARCH's, and its replicates shared their draws.
    """
    has_moved = any(each in _SEARCHED_OTHERWISE for each in stored.get("model", []))
    return sampled_alike(version, stored) and not has_moved


def fitted_alike(version: int, stored: Stored) -> bool:
    """They also gave the exp-OU likelihood normal shocks, whatever the data."""
    options = [each for each in stored.get("options", []) if isinstance(each, Mapping)]
    methods = [*stored.get("method", []), *(each["method"] for each in options if "method" in each)]
    chooses_shocks = (
        "exp-ou" in stored.get("model", ["exp-ou"])
        and any(each in (None, "likelihood") for each in methods or [None])
        and stored.get("shocks") != ["normal"]
    )
    return resampled_alike(version, stored) and not chooses_shocks
