"""Common fits in one call. Each returns a `Fit`, whose `model` is there to be changed."""

from spmjax.recipes._cell_division import cell_division
from spmjax.recipes._length_frequency import length_frequency

__all__ = ["cell_division", "length_frequency"]
