"""Advection and diffusion in space: u_t + v·∇u = A Δu + f on a box of one to three dimensions.

>>> import jax.numpy as jnp, spmjax as spm
>>> rod = spm.diffusion.Problem({"x": (0, 1)}, 0.1, initial=lambda x, c: jnp.sin(jnp.pi * x))
>>> solution = spm.diffusion.solve(rod, {}, [0, 1], cells=50, dt=0.02)
>>> round(float(solution.values[-1, 25]), 3)
0.373
"""

from spmjax.diffusion._problem import Dirichlet, Neumann, Problem
from spmjax.diffusion._solve import Solution, solve
from spmjax.diffusion._stepper import State, Stepper, stepper

__all__ = [
    "Dirichlet",
    "Neumann",
    "Problem",
    "Solution",
    "State",
    "Stepper",
    "solve",
    "stepper",
]
