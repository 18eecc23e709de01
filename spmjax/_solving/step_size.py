"""Moved to error_control."""

from spmjax._solving.error_control.step_size import first_guess  # noqa: F401
