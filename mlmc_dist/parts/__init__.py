"""Your own contracts, models and methods, as classes in NumPy. See docs/extending.md.

The names in `__all__` are public, with the methods and class attributes that the manual lists.
"""

from mlmc_dist.parts.conformance import check
from mlmc_dist.parts.contract import Contract, jumping, kinked
from mlmc_dist.parts.method import Method
from mlmc_dist.parts.model import Model, smooth
from mlmc_dist.parts.own import Time, Times

__all__ = ["Contract", "Method", "Model", "Time", "Times", "check", "jumping", "kinked", "smooth"]
