"""The former home of `is_proportional`."""

from spmjax._language.discontinuities.linearity import is_proportional

__all__ = ["is_proportional"]
