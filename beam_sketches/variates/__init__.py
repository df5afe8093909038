"""Range-summable random variables: sums over huge ranges without visiting their cells."""

from beam_sketches.variates.base import Variates
from beam_sketches.variates.gaussian import Gaussian

__all__ = ["Gaussian", "Variates"]
