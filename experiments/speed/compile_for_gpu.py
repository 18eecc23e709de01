"""Compiles ensembles, a gradient, a fit and Individuals for a Tesla T4, which need not be present.

    pip install --no-deps --target cuda jax-cuda12-pjrt jax-cuda12-plugin nvidia-cuda-nvcc-cu12
    PYTHONPATH=cuda JAX_PLATFORMS=cpu XLA_FLAGS=--xla_gpu_cuda_data_dir=cuda/nvidia/cuda_nvcc \
        python experiments/speed/compile_for_gpu.py

It needs jax 0.12. Each call is made as a user would, in float32, and stopped where it would hand
its members to the device. Nothing is run or timed. A conditional or a loop of unknown length within
a step makes the host wait for the device.
"""

import functools
import re
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from ensembles import DIVISION, PREDATORS
from jax.experimental import topologies

import spmjax as spm
from spmjax._inference import batching as fitting
from spmjax._solving import batching, members

MEMBERS, MOST_GIGABYTES = 1_000_000, 8
T4 = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "threads_per_core_limit": 1024,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 2**16,
    "shared_memory_per_core": 2**16,
    "core_count": 40,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.59,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "memory_bandwidth": 320 * 10**9,
    "l2_cache_size": 2**22,
    "device_memory_size": 158 * 10**8,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "cuda_compute_capability": "{ major: 7 minor: 5 }",
}
KERNEL = re.compile(r" (?:fusion|custom-call|copy|sort)\(")
CALLED = re.compile(r"(?:body|to_apply|true_computation|false_computation)=%([\w.-]+)")
TURNS = re.compile(r'known_trip_count":\{"n":"(\d+)"')
STEPS = re.compile(r' while\(.*op_name="[^"]*steps\)*/while"')
BRANCHES = re.compile(r"branch_computations=\{([^}]*)\}")

DAPHNIA, PARAMS = spm.models.unit_daphnia()
MU = np.linspace(0.05, 0.15, MEMBERS, dtype=np.float32)
GRID, TS, DT = spm.FiniteVolume(256), np.linspace(0, 2, 11), 0.002


def the_card() -> jax.sharding.Sharding:
    fields = " ".join(f"{name}: {value}" for name, value in T4.items())
    config = f'gpu_device_info {{ {fields} }} platform_name: "CUDA" dnn_version_info {{ major: 9 }}'
    topology = topologies.get_topology_desc("t4", "cuda", target_config=config, topology="1x1x1")
    return jax.NamedSharding(jax.sharding.Mesh(topology.devices, ["card"]), jax.P())


def food(now: spm.Snapshot) -> jax.Array:
    return now.env["food"]


def sweep(model: spm.Model, params: dict, name: str, scheme: spm.Scheme, dt: float, **options: Any):
    options = {"save": "totals"} | options
    return lambda: spm.ensemble(model, params, TS, {name: MU}, scheme, dt, **options)


def fit() -> None:
    edges = np.linspace(0, 1, 21)
    data = spm.Histograms(edges, np.full((len(TS) - 1, 20), 5), TS[1:])
    marks = {"a": spm.Positive(0.7), "mu": spm.Positive(0.1)}
    spm.fit(DAPHNIA, marks, data, scheme=GRID, dt=DT)


def gradient(mu: jax.Array) -> jax.Array:
    run = lambda mu: spm.ensemble(DAPHNIA, PARAMS, TS, {"mu": mu}, GRID, DT, food).saved[:, -1]
    return jax.grad(lambda mu: jnp.sum(run(mu)))(mu)


def cases() -> dict[str, Callable[[], Any]]:
    yeast, rates = spm.models.unequal_division()
    many = spm.Individuals(1500, 1000)
    return {
        "Daphnia, 256 cells": sweep(DAPHNIA, PARAMS, "mu", GRID, DT, save=food),
        "Daphnia, 16 cohorts": sweep(DAPHNIA, PARAMS, "mu", spm.Cohort(16), 0.05, save=food),
        "Division, 256 cells": sweep(DIVISION, {"g": 0.7}, "b", GRID, DT),
        "Random shares, 256 cells": sweep(yeast, rates, "spread", GRID, DT),
        "Predators, 64 × 64 cells": sweep(PREDATORS, {}, "x", spm.FiniteVolume(64), DT),
        "Individuals, 1,500": sweep(DIVISION, {"g": 0.7}, "b", many, 0.05, key=jax.random.key(0)),
        "Fits of Daphnia, with their Jacobians": fit,
    }


class HandedOverError(Exception):
    """Carries the arguments of `map_members`."""


def handed_over(call: Callable[[], Any]) -> tuple[Any, Any, Any, int]:
    def stop(function: Any, shared: Any, rows: Any, *, size: int, **_: Any) -> None:
        raise HandedOverError(function, shared, rows, size)

    with (
        mock.patch.object(members, "map_members", stop),
        mock.patch.object(fitting, "map_members", stop),
    ):
        try:
            call()
        except HandedOverError as error:
            return error.args
    raise RuntimeError("No members were run.")


def in_a_step(text: str) -> tuple[int, int]:
    """Its kernels and its waits for the host. A loop of unknown length counts as one turn."""
    found = re.findall(r"^(?:ENTRY )?%([\w.-]+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S)
    bodies = dict(found)

    def counts(name: str) -> np.ndarray:
        total = np.zeros(2, int)
        for line in bodies[name].splitlines():
            if KERNEL.search(line):
                total += 1, 0
                continue
            turns = TURNS.search(line)
            total += 0, " conditional(" in line or (" while(" in line and not turns)
            listed = (
                each.strip(" %") for names in BRANCHES.findall(line) for each in names.split(",")
            )
            for inner in [*CALLED.findall(line), *listed]:
                total += int(turns[1] if turns else 1) * counts(inner)
        return total

    loops = [line for line in text.splitlines() if STEPS.search(line)]
    waits = lambda line: (0, not TURNS.search(line))  # The host then has to end each step.
    return max(tuple(map(int, counts(CALLED.findall(line)[0]) + waits(line))) for line in loops)


def report(name: str, block: int, program: jax.stages.Compiled) -> None:
    use = program.memory_analysis()
    size = (use.temp_size_in_bytes + use.output_size_in_bytes + use.argument_size_in_bytes) / 1e9
    kernels, waits = in_a_step(program.as_text())
    verdict = "" if size < MOST_GIGABYTES else ", too much"
    print(f"| {name} | {block:,} | {size:.1f} GB{verdict} | {kernels} | {waits} |", flush=True)


def main() -> None:
    card = the_card()
    on_card = lambda count, leaf: jax.ShapeDtypeStruct(
        (count, *np.shape(leaf)[1:]), jnp.result_type(leaf), sharding=card
    )
    print("| A million | At a time | Memory | Kernels in a step | Waits |\n|---|---|---|---|---|")
    with mock.patch.object(jax, "default_backend", lambda: "gpu"):
        for name, call in cases().items():
            function, shared, rows, size = handed_over(call)
            block = batching.block_size(function, shared, rows, size)
            rows = jax.tree.map(functools.partial(on_card, block), rows)
            program = jax.jit(jax.vmap(function, (None, 0))).lower(shared, rows).compile()
            report(name, block, program)
        program = jax.jit(gradient).lower(on_card(MEMBERS, MU)).compile()
        report("The gradient of all of Daphnia, 256 cells", MEMBERS, program)


if __name__ == "__main__":
    main()
