"""Reads from how a rate is written what its values cannot tell."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.typing import DTypeLike

from spmjax._language.discontinuities.graph import ancestry, read_function
from spmjax._language.discontinuities.interpreter import is_affine


def is_proportional(rate: Callable[[Array], Any], dtype: DTypeLike) -> bool:
    """Whether `rate(x)` is written as `x` times something that does not depend on it."""
    _, result = read_function(rate, [jax.ShapeDtypeStruct((), dtype)], ["x"])
    sums = (n for n in ancestry([result]) if "x" in n.reads and n.kind not in ("mul", "div"))
    has_offset = any("x" not in term.reads for each in sums for term in each.operands)
    return "x" in result.reads and is_affine(result, "x") and not has_offset
