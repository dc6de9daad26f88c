"""The exact filter on a state space that stays fixed, in double precision.

That has three uses. Frames at equal gaps share one matrix exponential. A backward pass can meet the
same states as the forward one, which gives the smoother. And a likelihood is smooth in the
parameters. The space is a box around some trial paths, and a cell that loses too much probability
from it is redone in a wider one.
"""

from .fitting import likelihood
from .running import run

__all__ = ["likelihood", "run"]
