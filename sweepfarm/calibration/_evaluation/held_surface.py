"""A surface as a model, so that it is compared and raced like one."""

from dataclasses import dataclass

import numpy as np

from sweepfarm._core import Floats
from sweepfarm.calibration._surface.base import Surface
from sweepfarm.models import Model, Options


@dataclass(frozen=True)
class HeldSurface(Model):
    """Implied volatility stays as it was at each strike/forward and time to expiry."""

    surface: Surface

    def price_options(self, options: Options) -> Floats:
        surface, tau = self.surface, options.tau
        forward = surface.forward(tau)
        kind = np.where(options.is_call, "call", "put")
        price = surface.price(options.strike / options.forward * forward, tau, kind)
        return price * options.forward * options.discount / (forward * surface.discount(tau))
