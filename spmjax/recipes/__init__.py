"""Common fits in one call. Each returns a `Fit`, whose `model` is there to be changed."""

from spmjax.recipes._cell_division import cell_division
from spmjax.recipes._integral_projection import integral_projection
from spmjax.recipes._length_frequency import length_frequency
from spmjax.recipes._size_control import size_control
from spmjax.recipes._spawning_potential import spawning_potential

__all__ = [
    "cell_division",
    "integral_projection",
    "length_frequency",
    "size_control",
    "spawning_potential",
]
