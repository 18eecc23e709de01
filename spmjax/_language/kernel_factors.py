"""A kernel as a product of factors, found from the way that it is written.

Only the factor that joins the sizes of two individuals needs a sum over all pairs of cells. A
matrix between classes, and whatever reads one individual alone, is applied before or after it. If
that factor reads only the ratio or the difference of the sizes, its sum is a convolution.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._language.axes import Classes
from spmjax._language.context import Context
from spmjax._language.discontinuities.graph import SWITCHES, Node, ancestry, read_function
from spmjax._language.discontinuities.interpreter import REARRANGING, evaluate
from spmjax._language.discontinuities.invariance import is_invariant
from spmjax._language.evaluation import Coordinates
from spmjax._language.listings import all_values
from spmjax._language.model import Model, integral_shape
from spmjax._language.parameters import Params, float_dtype
from spmjax._language.system import System
from spmjax._numerics.arrays import Array
from spmjax._tracing import cached_by_shape

# What a factor reads, classes apart: both individuals, the reader's size, the source's, or neither.
Role = Literal["pair", "reader", "source", "mixing"]


@dataclass(frozen=True)
class KernelFactors:
    """The kernel of an integral between populations with one continuous axis each.

    Attributes:
        readers: The populations that read it. They have the same classes.
        size_at: Where the continuous axis stands in their `x`.
        depends_on: What the pair's factor reads of the two sizes; None if it is neither of these.
    """

    model: Model
    name: str
    readers: tuple[str, ...]
    size_at: int
    depends_on: Literal["ratio", "difference"] | None
    _inputs: list[Node] = field(compare=False, repr=False)
    _factors: dict[Role, list[tuple[Node, int]]] = field(compare=False, repr=False)

    def reads(self, role: Role) -> frozenset[Hashable]:
        """The inputs behind a factor, such as "x", "x classes", "y" and "y classes"."""
        return frozenset[Hashable]().union(*(node.reads for node, _ in self._factors[role]))

    def factor(self, role: Role, c: Context, x: Coordinates = (), y: Coordinates = ()) -> Array:
        """One factor, at states that have the continuous axis first and broadcast together."""
        factors = self._factors[role]
        read, given = self.reads(role), {"x": x[:1], "x classes": x[1:], "y": y[:1]}
        given |= {"y classes": y[1:]}
        states = {
            node: value
            for label in sorted(read & given.keys(), key=str)
            for node, value in zip(self._labelled(label), given[str(label)], strict=True)
        }
        shared = {
            node: value
            for label in sorted(map(str, read - given.keys()))
            for node, value in zip(self._labelled(label), _shared(label, c), strict=True)
        }

        def product(*values: Array) -> Array:
            known = shared | dict(zip(states, values, strict=True))
            found = evaluate([node for node, _ in factors], known)
            result: Array = np.ones((), float_dtype(c._params))
            # A mask comes last, since what it leaves out may be NaN.
            for node, power in sorted(factors, key=lambda each: each[0].dtype == bool):
                value = jnp.reshape(found[node], ())
                if node.dtype == bool:
                    result = jnp.where(value == (power > 0), result, 0)
                else:
                    result = result * value if power > 0 else result / value
            return result

        return jnp.vectorize(product)(*states.values()) if states else product()

    def _labelled(self, label: Hashable) -> list[Node]:
        return [node for node in self._inputs if label in node.reads]


def _shared(label: str, c: Context) -> list[Array]:
    kind, _, name = label.partition(".")
    if kind == "p":
        return jax.tree.leaves(c._params)
    return [c.t if kind == "t" else getattr(c, kind)[name]]


@cached_by_shape
def kernel_factors(model: Model, name: str, params: Params) -> KernelFactors | None:
    """None unless the integral is a function of one size that individuals read at their own."""
    source, readers = model.populations[model.integrals[name].population], _readers(model, params)
    populations = [model.populations.get(each) for each in readers[name]]
    layouts = {
        each and tuple(len(axis) if isinstance(axis, Classes) else 0 for axis in each.axes.values())
        for each in populations
    }
    if len(layouts) != 1 or not (layout := layouts.pop()):
        return None
    if layout.count(0) != 1 or len(source.continuous) != 1:
        return None
    reader, scalar = min(readers[name]), jax.ShapeDtypeStruct((), float_dtype(params))

    def kernel(params: Params, now: tuple, x: Coordinates, y: Coordinates) -> jax.Array:
        system = System(model, params)
        own, others = system.as_written(reader, x), tuple(each[None] for each in y)
        return system.kernel(name, own, others, system.context(*now))

    env = jax.eval_shape(lambda params, t: System(model, params).start(t)[0], params, scalar)
    totals = {k: scalar.update(shape=integral_shape(model, k)) for k in model.integrals}
    labels = ["p"] * len(jax.tree.leaves(params)) + ["t", *(f"env.{k}" for k in sorted(env))]
    labels += [f"integrals.{k}" for k in sorted(totals)]
    counts, whole = (len(layout) - 1, len(source.classes)), jax.ShapeDtypeStruct((), np.int32)
    labels += ["x", *["x classes"] * counts[0], "y", *["y classes"] * counts[1]]
    states = [(scalar, *[whole] * count) for count in counts]
    inputs, root = read_function(kernel, (params, (scalar, env, totals), *states), labels)
    factors = list(_factors(root, 1))
    pair = [node for node, _ in factors if _role(node) == "pair"]
    # A table would smear a jump at one size of the reader.
    jumps = [n for n in ancestry(pair) if n.kind in SWITCHES and not n.is_kink]
    nested = {f"integrals.{k}" for k, each in model.integrals.items() if each.kernel is not None}
    if root.reads & nested or any(n.argument.smooth_in & {"x", "y"} == {"x"} for n in jumps):
        return None
    invariant = functools.partial(is_invariant, pair, {"x", "y"})
    kind: Literal["ratio", "difference"] | None = None
    if invariant("scale") or invariant("shift"):
        kind = "ratio" if invariant("scale") else "difference"
    names = tuple(sorted(readers[name]))
    return KernelFactors(model, name, names, layout.index(0), kind, inputs, _by_role(factors))


def _by_role(factors: list[tuple[Node, int]]) -> dict[Role, list[tuple[Node, int]]]:
    """A factor by class is cheapest within the pair's, if that reads all the same anyway."""
    found: dict[Role, list[tuple[Node, int]]] = {role: [] for role in get_args(Role)}
    of_pair = {label for node, _ in factors if _role(node) == "pair" for label in node.reads}
    for node, power in factors:
        joins = _role(node) == "mixing" and of_pair and node.reads <= of_pair | {"p"}
        found["pair" if joins else _role(node)].append((node, power))
    return found


def _role(node: Node) -> Role:
    if "x" in node.reads:
        return "pair" if node.reads & {"y", "y classes"} else "reader"
    return "source" if "y" in node.reads else "mixing"


def _factors(node: Node, power: int) -> Iterator[tuple[Node, int]]:
    """The factors of `node`, each with the power 1 or -1. A mask with -1 is negated."""
    is_cast = node.kind == "convert_element_type" and node.argument.is_float
    if node.kind in ("mul", "div") and node.is_float:
        yield from _factors(node.operands[0], power)
        yield from _factors(node.operands[1], power if node.kind == "mul" else -power)
    elif node.is_float and (node.kind in REARRANGING or is_cast):
        yield from _factors(node.argument, power)
    elif node.kind == "select_n" and power > 0 and _role(node.argument) == "pair":
        mask, *cases = node.operands
        kept = [k for k, case in enumerate(cases) if not _is_zero(case)]
        if mask.dtype == bool and len(kept) == 1:
            yield mask, 1 if kept[0] else -1
            yield from _factors(cases[kept[0]], 1)
        else:
            yield node, power
    else:
        yield node, power


def _is_zero(node: Node) -> bool:
    return not node.reads and math.prod(node.shape) == 1 and not evaluate([node], {})[node].any()


class _Recording(System):
    """Notes who reads each integral with a kernel; "" if it is not at their own state."""

    def __init__(self, model: Model, params: Params) -> None:
        super().__init__(model, params)
        self.readers: dict[str, set[str]] = {name: set() for name in model.integrals}
        self._states: list[tuple[str, Coordinates]] = []

    def as_written(self, name: str, x: Sequence[Array]) -> Coordinates:
        self._states.append((name, super().as_written(name, x)))
        return self._states[-1][1]

    def _read(self, name: str, value: object, c: Context, x: Coordinates) -> jax.Array:
        owners = (who for who, own in self._states if [*map(id, own)] == [*map(id, x)])
        self.readers[name].add(next(owners, ""))
        return super()._read(name, 0, c, x)


@cached_by_shape
def _readers(model: Model, params: Params) -> dict[str, set[str]]:
    found = {}

    def record(params: Params) -> None:
        all_values(system := _Recording(model, params))
        found.update(system.readers)

    jax.eval_shape(record, params)
    return found
