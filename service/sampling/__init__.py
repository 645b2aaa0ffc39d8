"""From time-stamped values to frames on a fixed grid, the same way whatever the source."""

from service.sampling.sampler import Sampler

__all__ = ["Sampler"]
