"""Runs one function for many members: in cache-sized blocks, on every core and device."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, Var
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from spmjax._numerics.kernels import recomputed
from spmjax._progress import progress_bar
from spmjax._results.checkpoint import PARTS, Checkpoint
from spmjax._tracing import (
    cached_by_shape,
    compiled,
    cores,
    devices,
    on_cpu,
    with_present_settings,
    yields_tracers,
)

# The result of one member, from what all share and from its own row.
Member = Callable[[PyTree, PyTree], PyTree]

# Numbers of state in a block on a CPU: enough to hide the cost of each operation, and few enough
# to stay in cache. An accelerator wants all that it can hold.
_BLOCK_NUMBERS = {"cpu": 9000, "accelerator": 2**24}
_BLOCKS_IN_CHUNK = 16
# A gradient holds many states of each member, so it takes this many times fewer members at once.
_STORED_STATES = 8
# The share of an accelerator's memory that a block may take, and its memory if it does not say.
_MEMORY_SHARE, _USUAL_MEMORY = 0.4, 16e9
# An accelerator takes about as long over this many small members as over one.
_ACCELERATOR_WORKERS = 256
# Larger results stay on the host, as NumPy arrays, where an accelerator could not hold them.
_MOST_BYTES_ON_DEVICE = 2**30


def map_members(
    function: Member,
    shared: PyTree,
    rows: PyTree,
    *,
    size: int,
    progress: bool | None = None,
    checkpoint: Checkpoint | None = None,
) -> PyTree:
    """Stacks `function(shared, row)` over the leading axis of `rows`.

    Args:
        function: Pure and hashable; equal ones share compiled code.
        shared: A pytree that is the same for all members.
        rows: A pytree with a leading member axis. Every process must pass the same one.
        size: About how many numbers one member works on at a time.
        progress: Whether to show a bar; by default only once a run has lasted a few seconds.
        checkpoint: Where finished chunks are kept, and looked for.
    """
    members, parts = len(jax.tree.leaves(rows)[0]), len(devices())
    traced = yields_tracers((shared, rows))
    threads = cores() if on_cpu() and parts == 1 and not traced else 1
    block = block_size(function, shared, rows, size, traced=traced)
    block = _even_split(members, parts * threads, block)
    blocks = -(-members // (block * parts))
    if not traced:
        most = _BLOCKS_IN_CHUNK if on_cpu() else 1
        if checkpoint is not None:
            most = min(most, max(blocks // PARTS, 1))
        blocks = _even_split(blocks, threads, most)
    elif members * size > _BLOCK_NUMBERS["accelerator"] // _STORED_STATES:
        function = _Recomputed(function)
    chunk = block * parts * blocks
    mesh = Mesh(np.array(devices()), ("members",)) if parts > 1 else None
    run = functools.partial(_run_chunk, function, block, mesh)
    if not traced:
        rows = jax.tree.map(np.asarray, rows)

    def compute(first: int) -> PyTree:
        # The last chunk is padded with its last member, so that all have one compiled shape.
        index = np.minimum(np.arange(first, first + chunk), members - 1)
        return run(shared, jax.tree.map(lambda leaf: leaf[index], rows))

    if traced:
        return jax.tree.map(lambda leaf: leaf[:members], compute(0))
    kept = (
        compute if checkpoint is None else checkpoint.chunks(compute, chunk, function, shared, rows)
    )
    return _collected(_chunks(kept, range(0, members, chunk), threads), members, progress)


@dataclass(frozen=True)
class _Recomputed:
    """Reverse mode would otherwise hold the stored states of all blocks at once."""

    function: Member

    def __call__(self, shared: PyTree, row: PyTree) -> PyTree:
        return recomputed(self.function)(shared, row)


def block_size(
    function: Member, shared: PyTree, rows: PyTree, size: int, *, traced: bool = False
) -> int:
    """The most members to run at a time on one core or accelerator."""
    block = max(_BLOCK_NUMBERS["cpu" if on_cpu() else "accelerator"] // max(size, 1), 1)
    if on_cpu():
        return block
    if traced:  # It may yet be differentiated.
        return max(block // _STORED_STATES, 1)
    local = next(each for each in devices() if each.process_index == jax.process_index())
    memory = (local.memory_stats() or {}).get("bytes_limit", _USUAL_MEMORY)
    shape = lambda v: jax.ShapeDtypeStruct(v.shape[1:], jax.dtypes.canonicalize_dtype(v.dtype))
    row = jax.tree.map(shape, rows)
    each = _member_bytes(function, (jax.eval_shape(lambda: shared), row))
    return int(np.clip(_MEMORY_SHARE * memory / each, 1, block))


@cached_by_shape
def _member_bytes(function: Member, arguments: tuple[PyTree, PyTree]) -> int:
    """The state alone says too little: a landing matrix or many saved times may be far larger."""
    program = jax.make_jaxpr(function)(*arguments)
    return _most_bytes(program.jaxpr) + sum(v.size * v.dtype.itemsize for v in program.out_avals)


def _most_bytes(program: Jaxpr) -> int:
    """The most that a program's own arrays hold at one time, if the compiler fuses nothing."""
    size = lambda value: value.aval.size * value.aval.dtype.itemsize
    arrays = lambda values: {each for each in values if isinstance(each, Var)}
    lent, alive, most = arrays([*program.invars, *program.outvars]), set[Var](), 1
    for step in reversed(program.eqns):
        alive |= arrays([*step.invars, *step.outvars]) - lent
        inner = (each for each in jax.tree.leaves(step.params) if hasattr(each, "eqns"))
        within = max((_most_bytes(getattr(each, "jaxpr", each)) for each in inner), default=0)
        most = max(most, sum(map(size, alive)) + within)
        alive -= set(step.outvars)
    return most


def _even_split(items: int, workers: int, most: int) -> int:
    """The size of equal parts, at most `most`, that give every worker as many."""
    rounds = -(-items // (workers * most))
    return -(-items // (workers * rounds))


def workers() -> int:
    """How many members run side by side."""
    if not on_cpu():
        return _ACCELERATOR_WORKERS * len(devices())
    return len(devices()) if len(devices()) > 1 else cores()


@functools.partial(compiled, static=(0, 1, 2))
def _run_chunk(
    function: Member, block: int, mesh: Mesh | None, shared: PyTree, rows: PyTree
) -> PyTree:
    def local(shared: PyTree, rows: PyTree) -> PyTree:
        member = functools.partial(function, shared)
        return jax.lax.map(member, rows, batch_size=block if block > 1 else None)

    if mesh is None:
        return local(shared, rows)
    split, whole = PartitionSpec("members"), PartitionSpec()
    # check_vma would refuse a scan that starts from a constant.
    sharded = jax.shard_map(
        local, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False
    )
    return jax.lax.with_sharding_constraint(sharded(shared, rows), NamedSharding(mesh, whole))


def _chunks(compute: Callable[[int], PyTree], starts: range, threads: int) -> Iterator[PyTree]:
    if threads == 1 or len(starts) == 1:
        yield from map(compute, starts)
        return
    in_thread = with_present_settings(lambda start: jax.block_until_ready(compute(start)))
    pool = ThreadPoolExecutor(threads)
    try:
        yield from pool.map(in_thread, starts)
    finally:
        pool.shutdown(cancel_futures=True)


def _collected(chunks: Iterator[PyTree], members: int, progress: bool | None) -> PyTree:
    stores, done = None, 0
    with progress_bar(members, "members", progress) as bar:
        for chunk in chunks:
            leaves, structure = jax.tree.flatten(chunk)
            stores = stores or [np.empty((members, *v.shape[1:]), v.dtype) for v in leaves]
            count = min(len(leaves[0]), members - done)
            for store, leaf in zip(stores, leaves, strict=True):
                store[done : done + count] = np.asarray(leaf)[:count]
            done += count
            bar.set_postfix_str("", refresh=False)
            bar.update(count)
    assert stores is not None
    if not on_cpu() and sum(s.nbytes for s in stores) > _MOST_BYTES_ON_DEVICE:
        return jax.tree.unflatten(structure, stores)
    # One array at a time, so that only one is ever held twice.
    return jax.tree.unflatten(structure, [jnp.asarray(stores.pop(0)) for _ in leaves])
