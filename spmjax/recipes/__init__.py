"""Common fits in one call. Each returns a `Fit`, whose `model` is there to be changed."""

from spmjax.recipes._cell_division import cell_division
from spmjax.recipes._length_frequency import length_frequency
from spmjax.recipes._spawning_potential import spawning_potential

__all__ = ["cell_division", "length_frequency", "spawning_potential"]
