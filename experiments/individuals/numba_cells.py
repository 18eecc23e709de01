"""Dividing cells in Numba, written for this one model, with one replicate for each thread.

Cells grow as x' = x, die at the rate 1, and split in halves at the rate x². Both loops keep the
living cells packed at the start of an array and allocate nothing while they run.
"""

import numba
import numpy as np

replicates = numba.njit(fastmath=True, parallel=True, error_model="numpy")


@replicates
def coin_each_step(members, cells, capacity, steps, dt):
    """The usual loop, of first order: in each step every cell draws one number for its fate."""
    totals, growth = np.empty(members), np.exp(dt)
    for m in numba.prange(members):
        x, n = np.empty(capacity), cells
        x[:n] = 0.7 + 0.7 * np.random.random(n)
        for _ in range(steps):
            for i in range(n - 1, -1, -1):
                size, chance = x[i] * growth, np.random.random()
                if chance < dt:
                    n -= 1
                    x[i] = x[n]
                elif chance < dt * (1 + size * size) and n < capacity:
                    x[i] = x[n] = size / 2
                    n += 1
                else:
                    x[i] = size
        totals[m] = n
    return totals


@replicates
def clocks(members, cells, capacity, steps, dt):
    """The method of `Individuals`, with this model's closed forms for growth and hazard."""
    totals, growth = np.empty(members), np.exp(dt)
    for m in numba.prange(members):
        x, clock, left, n = np.empty(capacity), np.empty(capacity), np.zeros(capacity), cells
        x[:n], clock[:n] = 0.7 + 0.7 * np.random.random(n), np.random.exponential(1, n)
        for _ in range(steps):
            for i in range(n):
                rest = clock[i] - dt - x[i] * x[i] * (growth * growth - 1) / 2
                x[i] = x[i] * growth if rest > 0 else x[i]
                clock[i], left[i] = (rest, 0.0) if rest > 0 else (clock[i], dt)
            i = 0
            while i < n:
                if left[i] == 0:
                    i += 1
                    continue
                square, factor = x[i] * x[i], np.exp(left[i])
                hazard = left[i] + square * (factor * factor - 1) / 2
                if hazard < clock[i]:
                    x[i], clock[i], left[i] = x[i] * factor, clock[i] - hazard, 0.0
                    continue
                rate = 1 + square
                wait = 2 * clock[i] / (rate + np.sqrt(rate * rate + 4 * square * clock[i]))
                wait = min(wait, left[i])
                size = x[i] * np.exp(wait)
                if np.random.random() * (1 + size * size) < 1 or n == capacity:
                    n -= 1
                    x[i], clock[i], left[i] = x[n], clock[n], left[n]
                else:
                    x[i] = x[n] = size / 2
                    left[i] = left[n] = left[i] - wait
                    clock[i], clock[n] = np.random.exponential(), np.random.exponential()
                    n += 1
        totals[m] = n
    return totals
