"""Sets the attribute of `one_kernel.py` on the StableHLO program, where the loop allows it.

It leans on JAX's internals, so it is imported only on the versions that it was tested with.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.interpreters import mlir
from jaxlib.mlir import ir
from jaxlib.mlir.dialects import func, stablehlo

_NAME = "time_loop"
_ATTRIBUTES = {"xla_cpu_small_call": "true", "inlineable": "false"}
# Operations that XLA writes out in place, with no call to its runtime.
_INLINE = frozenset(
    """abs add and atan2 bitcast_convert broadcast_in_dim call case cbrt ceil clamp compare
    concatenate constant convert cosine digamma divide dynamic_slice dynamic_update_slice erf erfc
    erf_inv exponential exponential_minus_one floor gather if iota is_finite lgamma log log_plus_one
    logistic maximum minimum multiply negate next_after not optimization_barrier or pad power
    reduce reduce_precision reduce_window remainder reshape return reverse round_nearest_afz
    round_nearest_even rsqrt select shift_left shift_right_arithmetic shift_right_logical sign sine
    slice sqrt square subtract tan tanh transpose while xor""".split()  # noqa: SIM905
)
# Larger operations gain more from the runtime's threads than they lose by being dispatched.
_MOST_NUMBERS = 2**18
# XLA hands a sum of more terms to a library.
_MOST_TERMS = 2**12 - 1 if jax.__version_info__[:2] == (0, 11) else 2**14
# The time that LLVM takes over one function grows faster than its length.
_MOST_OPERATIONS = 10_000
# A kernel of more operations than this gains nothing by being part of another.
_MOST_NESTED = 400
_SUMS = "dot_general", "reduce", "reduce_window"
_MOVING = {"broadcast_in_dim", "call", "case", "dynamic_update_slice", "reshape", "while"}
_MOVING |= {"get_tuple_element", "tuple"}  # They pass the arguments of a kernel within.


def lowered(
    context: mlir.LoweringRuleContext, value: ir.Value, *others: ir.Value
) -> list[ir.Value]:
    module, call = context.module_context, getattr(value.owner, "operation", None)
    alone = tuple(module.platforms) == ("cpu",)
    alone &= getattr(module.axis_context, "num_devices", None) == 1
    if alone and call is not None and call.name == "func.call":
        callee = _callee(call, module.symbol_table)
        if _NAME in callee.name.value and "declined" not in callee.attributes:
            if _suits(callee, module.symbol_table):
                call.attributes["callee"] = _tagged(callee, module)
            else:
                callee.attributes["declined"] = ir.UnitAttr.get()
    return [value]


# Their type stubs lack the forms that are used here.
_call: Any = func.CallOp
_function: Any = func.FuncOp


def _callee(call: ir.Operation, symbols: ir.SymbolTable) -> Any:
    return symbols[ir.FlatSymbolRefAttr(call.attributes["callee"]).value]


def _operations(outer: Any, symbols: ir.SymbolTable) -> Iterator[ir.Operation]:
    """All within `outer`, with those of a function as often as it is called."""
    for block in (block for region in outer.regions for block in region.blocks):
        for operation in (each.operation for each in block.operations):
            yield operation
            called = operation.name == "func.call"
            yield from _operations(_callee(operation, symbols) if called else operation, symbols)


def _suits(loop: Any, symbols: ir.SymbolTable) -> bool:
    operations = enumerate(_operations(loop, symbols))
    return all(count < _MOST_OPERATIONS and _fits(each) for count, each in operations)


def _fits(operation: ir.Operation) -> bool:
    name = operation.name.partition(".")[2]
    if name in _MOVING:
        return "long" not in operation.attributes
    operands: Any = operation.operands
    shapes = [getattr(result.type, "shape", ()) for result in operation.results]
    if name in _SUMS and any(math.prod(v.type.shape) > _MOST_TERMS for v in operands):
        return False
    if name == "scatter":  # With one index, as vmap makes of a slice, XLA turns it back into that.
        return len(operands[1].type.shape) == 1
    if name == "dot_general":  # A product of two matrices is a call to a library.
        return sum(length > 1 for length in shapes[0]) < 2
    return name in _INLINE and all(math.prod(shape) <= _MOST_NUMBERS for shape in shapes)


def _tagged(callee: Any, module: mlir.ModuleContext) -> ir.FlatSymbolRefAttr:
    """The name of a new function that calls `callee` as one kernel.

    XLA aborts the process if a kernel does not use one of its arguments, as may happen after any
    simplification. So the kernel has a single argument, a tuple, and always returns a part of it.
    """
    inputs, results = callee.type.inputs, callee.type.results
    flag = ir.RankedTensorType.get((), ir.IntegerType.get_signless(1))

    def function(name: str, types: tuple[list[Any], list[Any]], body: Callable[..., Any]) -> Any:
        made = _function(name, types, visibility="private", ip=module.ip)
        module.symbol_table.insert(made)
        with ir.InsertionPoint(made.add_entry_block()):
            func.ReturnOp(body(*made.arguments))
        return made

    def unpacked(whole: ir.Value) -> list[Any]:
        *parts, spare = (stablehlo.get_tuple_element(whole, k) for k in range(len(inputs) + 1))
        return [*_call(callee, parts).results, spare]

    whole = ir.TupleType.get_tuple([*inputs, flag])
    kernel = function("kernel", ([whole], [*results, flag]), unpacked)

    def packed(*parts: ir.Value) -> list[Any]:
        call = _call(kernel, [stablehlo.tuple([*parts, mlir.ir_constant(np.True_)])])
        attributes: Any = {name: ir.StringAttr.get(value) for name, value in _ATTRIBUTES.items()}
        call.attributes["mhlo.frontend_attributes"] = ir.DictAttr.get(attributes)
        if sum(1 for _ in _operations(callee, module.symbol_table)) > _MOST_NESTED:
            call.attributes["long"] = ir.UnitAttr.get()
        return list(call.results)[:-1]

    return ir.FlatSymbolRefAttr.get(function("one_kernel", (inputs, results), packed).name.value)
