"""A result that compiled code returns, and that may therefore stand for a failure."""

from __future__ import annotations

from typing import Self

import jax
import numpy as np

from spmjax._errors import SolverError, warn
from spmjax._results.report import Report
from spmjax._results.status import Status, is_fatal
from spmjax._results.text import is_printable
from spmjax._tracing import is_traced


class Outcome(Report):
    """A result gives `status`, `message` and `_lines`."""

    status: jax.Array

    @property
    def ok(self) -> jax.Array:
        """Whether nothing fatal happened. Whatever a failure has touched is NaN."""
        return ~is_fatal(self.status)

    @property
    def message(self) -> str:
        """The status in words."""
        raise NotImplementedError

    def check(self) -> Self:
        """Raises SolverError if anything failed, warns of lesser trouble, and returns itself."""
        if is_traced(self.status):
            raise SolverError("check() needs numbers: call it outside jit and vmap, or read `ok`.")
        if not np.all(self.ok):
            raise SolverError(self.message)
        # An error above rtol has had its warning, unless the user's own grid or step left it.
        if np.any(self.status & ~np.int32(Status.INACCURATE)):
            warn(self.message)
        return self

    def __repr__(self) -> str:
        if not is_printable(self):
            return f"{type(self).__name__}(traced)"
        return "\n  ".join(self._lines())

    def _lines(self) -> list[str]:
        """A heading, and what is printed under it."""
        raise NotImplementedError

    def _announced(self) -> Self:
        """Itself, after a warning if it failed."""
        if not is_traced(self.status) and is_fatal(np.asarray(self.status)).any():
            warn(f"{self.message} What could not be computed is NaN.")
        return self
