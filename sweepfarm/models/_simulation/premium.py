"""The change from the physical measure to a pricing measure."""

from dataclasses import dataclass

from sweepfarm._core import FINITE


@dataclass(frozen=True, kw_only=True)
class RiskPremium:
    """Prices of risk, which turn a model's physical dynamics into those of a pricing measure.

    Parameters
    ----------
    equity
        The expected excess return μ − r, per year. It moves the volatility's drift in the exp-OU
        models (Fouque, Papanicolaou and Sircar 2000, equation 13) and in GARCH (Duan 1995).
    volatility
        γ in the exp-OU models; λ in Heston and its kin, with `κ* = κ + λ` and `κ*θ* = κθ`; and the
        drift taken from the volatility's Brownian motion in Stein-Stein and Hull-White.
    slow_volatility
        The price of the slow factor's own risk: ξ in Gómez (2010, chapter 3), and the slower
        factor's λ in double Heston.
    """

    equity: float = 0.0
    volatility: float = 0.0
    slow_volatility: float = 0.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            object.__setattr__(self, name, FINITE.check(f"the {name} premium", value))
