"""Range-summable random variables: sums over huge ranges without visiting their cells."""

from beam_sketches.variates.base import Variates

__all__ = ["Variates"]
