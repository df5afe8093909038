"""Range-summable random variables: sums over huge ranges without visiting their cells."""

from beam_sketches.variates.base import Variates
from beam_sketches.variates.cauchy import Cauchy
from beam_sketches.variates.gaussian import Gaussian
from beam_sketches.variates.poisson import Poisson
from beam_sketches.variates.signs import BCH3, BCH5, EH3, RM7
from beam_sketches.variates.walk import RandomWalk, RandomWalkHash

__all__ = [
    "BCH3",
    "BCH5",
    "EH3",
    "RM7",
    "Cauchy",
    "Gaussian",
    "Poisson",
    "RandomWalk",
    "RandomWalkHash",
    "Variates",
]
