"""What is known in closed form of the prices at maturity."""

import math


class Law:
    """Expectations without discounting. What is not known is NaN."""

    @property
    def forward(self) -> float:
        """E S, for one asset."""
        return math.nan

    def option(self, strike: float, sign: float) -> float:
        """E max(sign (S − K), 0)."""
        return math.nan

    def chance(self, strike: float, sign: float) -> float:
        """P(sign (S − K) > 0)."""
        return math.nan

    def exchange(self) -> float:
        """E max(S1 − S2, 0), for two assets."""
        return math.nan
