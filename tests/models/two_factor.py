"""A user's model, whole in one file and under names of its own: Heston's with two variances."""

import math
from dataclasses import dataclass, replace

import numpy as np

from sweepfarm.models import FourierModel, Heston, parameter


@dataclass(frozen=True)
class TwoFactor(FourierModel):
    """Independent square-root variances, which add up. Only the fast one moves with the price."""

    fast: float = parameter("Fast variance today", role="variance", at_least=0, bounds=(1e-4, 1))
    fast_speed: float = parameter(role="reversion", at_least=0, bounds=(2, 50), start=6)
    fast_mean: float = parameter(role="level", at_least=0, bounds=(1e-4, 1), start=0.03)
    fast_noise: float = parameter(at_least=0, bounds=(0.01, 5), start=0.4)
    slow: float = parameter("Slow variance today", role="variance", at_least=0, bounds=(1e-4, 1))
    slow_speed: float = parameter(role="reversion", at_least=0, bounds=(0.05, 2), start=0.7)
    slow_mean: float = parameter(role="level", at_least=0, bounds=(1e-4, 1), start=0.03)
    slow_noise: float = parameter(at_least=0, bounds=(0.01, 5), start=0.15)
    skew: float = parameter(at_least=-1, at_most=1, bounds=(-0.99, 0.99), start=-0.5)

    feller_conditions = (
        ("fast_speed", "fast_mean", "fast_noise"),
        ("slow_speed", "slow_mean", "slow_noise"),
    )
    path_factors = 2

    @classmethod
    def guess(cls, options, vols):
        return dict.fromkeys(("fast", "slow"), np.mean(vols) ** 2 / 2)

    @property
    def factors(self):
        return (
            Heston(self.fast, self.fast_speed, self.fast_mean, self.fast_noise, self.skew),
            Heston(self.slow, self.slow_speed, self.slow_mean, self.slow_noise, 0.0),
        )

    def log_characteristic(self, u, tau):
        return sum(each.log_characteristic(u, tau) for each in self.factors)

    def expected_after(self, log_return, years, physical):
        share = self.fast / (self.fast + self.slow)  # of the return, that is the fast factor's
        fast, slow = (
            now.expected_after(share * log_return, years, drift).v0
            for now, drift in zip(self.factors, physical.factors, strict=True)
        )
        return replace(self, fast=fast, slow=slow)

    def start_paths(self, normals):
        return [self.fast + self.slow, self.fast, self.slow]

    def step_paths(self, state, dt, normals):
        before = np.maximum(state[1:], 0)
        shocks = np.sqrt(before) * math.sqrt(dt) * normals
        for row, each in enumerate(self.factors):
            state[1 + row] += each.kappa * (each.theta - before[row]) * dt + each.xi * shocks[row]
        state[0] = np.maximum(state[1:], 0).sum(axis=0)
        explained = self.skew**2 * before[0] * dt
        return self.skew * shocks[0] - explained / 2, before.sum(axis=0) * dt - explained
