"""Which older stages of simulated-surface hold calls that are too low."""

import pytest

from sweepfarm.studies._simulation.surfaces import simulated_surface

WILD = {"kappa": [2.0], "xi": [0.3, 0.9], "rho": [-0.5, 0.9], "strike": [[90, 110]], "tau": [1.0]}


@pytest.mark.parametrize(
    ("changes", "is_valid"),
    [
        ({}, False),
        ({"model": ["bates"]}, False),
        ({"model": ["sweepfarm.models:Heston"]}, False),
        ({"model": ["stein-stein"]}, True),
        ({"rho": [-0.9, 0.6]}, True),
        ({"rho": [0.6], "volatility_premium": [0.0, -1.0]}, False),
        ({"kappa": [3.0]}, True),
        ({"strike": [[80, 90]]}, True),
        ({"strike": [[80, 90]], "dividend": [0.2]}, False),
        ({"kind": ["put"]}, False),
        ({"kind": ["put"], "conditional": [False]}, True),
        ({"upper_barrier": [150]}, True),
        ({"upper_barrier": [150, None]}, False),
    ],
)
def test_only_stages_with_wild_calls_need_a_flag(changes, is_valid):
    assert simulated_surface.declaration.still_valid(2, WILD | changes) is is_valid
