"""Two models written by hand and compiled for `n` cells a side, in the manner of daphnia_fv.c.

Limited finite volumes and Heun steps, one member per thread, with rates tabulated and nothing
allocated in the time loop.
"""

import functools

import numba
import numpy as np

inner = numba.njit(fastmath=True, inline="always")
kernel = numba.njit(fastmath=True, error_model="numpy")
members = numba.njit(fastmath=True, parallel=True)


@inner
def at_edge(behind, own, ahead):
    left, right = own - behind, ahead - own
    middle = 0.25 * (left + right)
    return own + max(0.0, min(min(left, right), middle)) + min(0.0, max(max(left, right), middle))


@functools.cache
def division_on(n):
    @kernel
    def cell_stage(base, u, out, speed, rate, flux, keep):
        """out = keep * base + (1 - keep) * (u + change), with the step folded into the rates."""
        flux[1] = speed[1] * u[0]
        for i in range(n - 2):
            flux[i + 2] = speed[i + 2] * at_edge(u[i], u[i + 1], u[i + 2])
        flux[n] = speed[n] * u[n - 1]
        for i in range(n):
            out[i] = keep * base[i] + (1 - keep) * (u[i] + flux[i] - flux[i + 1] - rate[i] * u[i])
        for i in range(n // 2):
            out[i] += 2 * (1 - keep) * (rate[2 * i] * u[2 * i] + rate[2 * i + 1] * u[2 * i + 1])

    @members
    def dividing_cells(g, b, steps, dt):
        h, totals = 4 / n, np.empty(len(g))
        for m in numba.prange(len(g)):
            x = (np.arange(n) + 0.5) * h
            speed, rate = g[m] * dt * np.arange(n + 1), b[m] * dt * x**2
            u, flux = np.exp(-25 * (x - 1) ** 2) * h, np.zeros(n + 1)
            v, w = np.empty(n), np.empty(n)
            for _ in range(steps):
                cell_stage(u, u, v, speed, rate, flux, 0.0)
                cell_stage(u, v, w, speed, rate, flux, 0.5)
                u, w = w, u
            totals[m] = u.sum()
        return totals

    return dividing_cells


@functools.cache
def predators_on(n):
    @kernel
    def predator_stage(base, u, out, rise, fall, rate, ageing, flux, older, keep):
        """Row 0 is the searching; row 1 + j the handling in time cell j. Columns are satiation."""
        p, last = u[0], n - 1
        flux[0], flux[n], flux[last] = 0.0, 0.0, fall[last] * p[last]
        for i in range(n - 2):
            flux[i + 1] = fall[i + 1] * at_edge(p[i + 2], p[i + 1], p[i])
        for i in range(n):
            older[0, i] = rate[i] * p[i]
            older[1, i] = ageing * u[1, i]
            older[n, i] = ageing * u[n, i]
            change = flux[i + 1] - flux[i] - older[0, i] + older[n, i]
            out[0, i] = keep * base[0, i] + (1 - keep) * (p[i] + change)
        for j in range(n - 2):
            for i in range(n):
                older[j + 2, i] = ageing * at_edge(u[j + 1, i], u[j + 2, i], u[j + 3, i])
        for j in range(n):
            flux[1] = rise[1] * u[j + 1, 0]
            for i in range(n - 2):
                flux[i + 2] = rise[i + 2] * at_edge(u[j + 1, i], u[j + 1, i + 1], u[j + 1, i + 2])
            for i in range(n):
                change = flux[i] - flux[i + 1] + older[j, i] - older[j + 1, i]
                out[j + 1, i] = keep * base[j + 1, i] + (1 - keep) * (u[j + 1, i] + change)

    @members
    def predators(prey, steps, dt):
        handling = np.empty(len(prey))
        for m in numba.prange(len(prey)):
            edges, s = np.arange(n + 1) / n, (np.arange(n) + 0.5) / n
            rise, fall = dt * n * (0.5 - 0.5 * edges), dt * n * 0.5 * edges
            rate, flux = dt * prey[m] * np.maximum(1 - 1.25 * s, 0), np.zeros(n + 1)
            u = np.zeros((n + 1, n))
            v, w, older = u.copy(), u.copy(), u.copy()
            u[0] = (2 - 2 * s) / n
            for _ in range(steps):
                predator_stage(u, u, v, rise, fall, rate, dt * n, flux, older, 0.0)
                predator_stage(u, v, w, rise, fall, rate, dt * n, flux, older, 0.5)
                u, w = w, u
            handling[m] = u[1:].sum()
        return handling

    return predators
