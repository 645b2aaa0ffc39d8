"""What one channel's standardised innovations are like while nothing changes.

In theory they are white, Gaussian and of unit variance. On a plant they are none of these, so
the test is weakened by as much as the data have shown to be necessary, and never strengthened.
"""

import math
import statistics
from collections.abc import Sequence
from typing import NamedTuple

from estimators.checkpoint import storable

BLOCK = 16
_MEMORY, _LAB_MEMORY, _LAB_PRIOR = 2000, 50, 4
# In units of `scale`. Tails begin at the knee. A value beyond `_GROSS` is a spike, and says nothing of them.
_KNEE, _CLIP, _GROSS = 2.0, 3.0, 8.0
# The mean squared excess of a standard Gaussian over the knee.
_GAUSSIAN_TAIL = 0.01154


@storable
class Noise(NamedTuple):
    """Starts from a cautious guess: 1.5 times too wide, and heavy-tailed.

    variance  of single innovations; `slow` is that of their sums over a block, per innovation
    tail      the mean squared excess over the knee
    scale     the standard deviation to judge one innovation by
    weight    what a run of innovations counts for, as a share of the theory's
    slope     how much of an innovation beyond the knee counts
    """

    seen: int = 0
    variance: float = 2.25
    slow: float = 1.0
    tail: float = 0.15
    scale: float = 1.5
    weight: float = 1 / 2.25
    slope: float = 0.28

    def tamed(self, z: float) -> float:
        """An innovation, shrunk to what would be equally rare in Gaussian noise."""
        excess = abs(z) - _KNEE * self.scale
        return z if excess <= 0 else z - math.copysign((1 - self.slope) * excess, z)

    def after_block(self, block: Sequence[float]) -> "Noise":
        if not (n := len(block)):
            return self
        scale = self.scale if self.seen else max(self.scale, 1.48 * statistics.median(map(abs, block)))
        total = squares = excesses = 0.0
        for z in block:
            if (size := abs(z) / scale) > _KNEE:
                excesses += min(size - _KNEE, _CLIP) ** 2 if size < _GROSS else 0.0
                z *= min(1.0, _CLIP / size)
            total += z
            squares += z * z
        seen = min(self.seen + n, _MEMORY)
        share = n / (seen + BLOCK)
        variance = self.variance + share * (squares / n - self.variance)
        slow = self.slow + share * (min(total * total / n, _CLIP**2 / self.weight) - self.slow)
        tail = self.tail + share * (excesses / n - self.tail)
        factor = max(1.0, variance)
        scale = math.sqrt(factor)
        if slow > factor * (1 + 2.5 * math.sqrt(2 * share)):
            # Coloured beyond doubt. The more a block moves as one, the more it shares with the next.
            factor = slow * (1 + min(1.0, slow / (BLOCK * variance)))
        slope = math.sqrt(_GAUSSIAN_TAIL / max(tail, _GAUSSIAN_TAIL))
        return Noise(seen, variance, slow, tail, scale, 1 / factor, slope)

    def after_result(self, z: float) -> "Noise":
        """Lab results are too few to tell more than their spread."""
        seen = min(self.seen + 1, _LAB_MEMORY)
        squared = min(z * z, (_CLIP * self.scale) ** 2)
        variance = self.variance + (squared - self.variance) / (seen + _LAB_PRIOR)
        factor = max(1.0, variance)
        return self._replace(seen=seen, variance=variance, scale=math.sqrt(factor), weight=1 / factor)


def agree(earlier: float, later: float, least: float = 0.4) -> bool:
    """Whether two successive surprises could have one cause: the same side, and a like size."""
    return least < later / earlier <= 4
