"""Runs many searches side by side, so that their solves share every core and device.

A search is written for one data set and one start, as a generator. Whenever it needs the solver
it yields a list of calls, and is sent their answers. A call is a pure, hashable function with all
its arguments bound, which makes it a pytree. `together` merges the calls of many searches, and
`run` evaluates those of one shape as a batch.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Generator, Hashable, Iterable, Iterator
from typing import TypeVar

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import PyTree

from spmjax._numerics.trees import stacked
from spmjax._progress import progress_bar
from spmjax._solving.batching import map_members, workers
from spmjax._tracing import on_cpu, suited_device

T = TypeVar("T")
Task = Generator[list[Partial], list[PyTree], T]


def together(
    tasks: Iterable[Task[T]], finished: Callable[[], object] = lambda: None
) -> Task[list[T]]:
    """One task that advances all of `tasks` in step, and returns their results in order."""
    running = dict(enumerate(tasks))
    answers: dict[int, PyTree] = dict.fromkeys(running)
    results = {}
    while True:
        asked = {}
        for key, answer in answers.items():
            try:
                asked[key] = running[key].send(answer)
            except StopIteration as stop:
                results[key] = stop.value
                finished()
        if not asked:
            return [results[key] for key in running]
        replies = iter((yield [call for calls in asked.values() for call in calls]))
        answers = {key: [next(replies) for _ in calls] for key, calls in asked.items()}


def run(tasks: list[Task[T]], progress: bool | None = None) -> list[T]:
    """The results of `tasks`. By default a bar appears once they have lasted a few seconds."""
    with progress_bar(len(tasks), "fits", progress) as bar:
        merged, solves = together(tasks, bar.update), 0
        answers: PyTree = None
        sizes: dict[Hashable, int] = {}
        while True:
            try:
                calls = merged.send(answers)
            except StopIteration as stop:
                return stop.value
            solves += len(calls)
            answers = _answered(calls, sizes, len(tasks))
            bar.set_postfix(solves=solves, refresh=False)


def _called(_: None, call: Partial) -> PyTree:
    return call()


def _batch(calls: list[Partial]) -> Iterator[PyTree]:
    # A solve with its derivatives works on about this many numbers.
    results = map_members(_called, None, stacked(calls), size=2**14, progress=False)
    leaves, structure = jax.tree.flatten(jax.device_get(results))
    return (jax.tree.unflatten(structure, [v[k] for v in leaves]) for k in range(len(calls)))


def _answered(calls: list[Partial], sizes: dict[Hashable, int], tasks: int) -> list[PyTree]:
    """Calls of one kind go in batches of one size, noted in `sizes`, since each is compiled anew.

    A CPU gives one call to each worker. An accelerator has room for a call from every task, and
    repeats a call to fill the places of searches that have ended.
    """
    alike = defaultdict(list)
    for index, call in enumerate(calls):
        leaves, structure = jax.tree.flatten(call)
        alike[structure, tuple(map(np.shape, leaves))].append(index)
    answers: dict[int, PyTree] = {}
    for kind, indices in alike.items():
        numbers = sum(getattr(each, "size", 0) for each in calls[indices[0]].args)
        with suited_device(tasks * numbers):
            room = 2 ** (max(len(indices), tasks) - 1).bit_length()
            size = sizes.setdefault(kind, workers() if on_cpu() else room)
            for batch in (indices[k : k + size] for k in range(0, len(indices), size)):
                filling = [] if on_cpu() else batch[-1:] * (size - len(batch))
                found = _batch([calls[k] for k in batch + filling])
                answers.update(zip(batch, found, strict=False))
    return [answers[index] for index in range(len(calls))]
