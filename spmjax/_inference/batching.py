"""Runs many searches side by side, so that their solves share every core and device.

A search is written for one data set and one start, as a generator. Whenever it needs the solver
it yields a list of calls, and is sent their answers. `together` merges the calls of many
searches, and `run` evaluates those of one shape as a batch.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Generator, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from spmjax._numerics.trees import stacked
from spmjax._progress import progress_bar
from spmjax._solving.batching import map_members, workers
from spmjax._tracing import on_cpu

T = TypeVar("T")


class Call(NamedTuple):
    """A pure, hashable function and a tuple of pytrees to call it with."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]


Task = Generator[list[Call], list[Any], T]


def together(tasks: Iterable[Task[T]], finished: Callable[[], Any] = lambda: None) -> Task[list[T]]:
    """One task that advances all of `tasks` in step, and returns their results in order."""
    running = dict(enumerate(tasks))
    answers: dict[int, Any] = dict.fromkeys(running)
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
        answers: Any = None
        while True:
            try:
                calls = merged.send(answers)
            except StopIteration as stop:
                return stop.value
            solves += len(calls)
            answers = _answered(calls)
            bar.set_postfix(solves=solves, refresh=False)


@dataclass(frozen=True)
class _Unpacked:
    """A function of several arguments, as `map_members` calls it."""

    function: Callable[..., Any]

    def __call__(self, _: None, arguments: tuple[Any, ...]) -> Any:
        return self.function(*arguments)


def batches(indices: list[int], *, on_cpu: bool) -> list[list[int]]:
    """Splits calls into batches of few different sizes, since each size is compiled anew.

    A CPU gives one call to each worker. An accelerator takes the largest powers of two that the
    calls fill, so that it never solves for a search that has ended.
    """
    found = []
    while indices:
        size = workers() if on_cpu else 2 ** (len(indices).bit_length() - 1)
        found.append(indices[:size])
        indices = indices[size:]
    return found


def _answered(calls: list[Call]) -> list[Any]:
    alike = defaultdict(list)
    for index, (function, arguments) in enumerate(calls):
        leaves, structure = jax.tree.flatten(arguments)
        alike[function, structure, tuple(map(np.shape, leaves))].append(index)
    answers = {}
    for (function, *_), indices in alike.items():
        for batch in batches(indices, on_cpu=on_cpu()):
            rows = stacked(calls[k].arguments for k in batch)
            # A solve with its derivatives works on about this many numbers.
            results = map_members(_Unpacked(function), None, rows, size=2**14, progress=False)
            leaves, structure = jax.tree.flatten(jax.device_get(results))
            for row, index in enumerate(batch):
                answers[index] = jax.tree.unflatten(structure, [leaf[row] for leaf in leaves])
    return [answers[index] for index in range(len(calls))]
