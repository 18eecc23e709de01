"""Derives the reference values of tests/analysis with NumPy and SciPy alone.

    python -m experiments.analysis.derivations

Each function solves one of the tests' models by a route that suits only that model.
"""

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy import sparse
from scipy.integrate import cumulative_simpson, quad, simpson, solve_ivp
from scipy.optimize import brentq, fsolve, minimize_scalar
from scipy.sparse.linalg import spsolve
from scipy.special import expit
from scipy.stats import norm


def integral(function, start, end):
    return quad(function, start, end, epsabs=0, epsrel=1e-12, limit=500)[0]


def root(function, low, high):
    return brentq(function, low, high, xtol=1e-300)


def slopes(function, values, step=1e-3):
    """By central differences of fourth order."""
    at = lambda change: function(*(values * (1 + step * change)))
    rows = zip(values, np.eye(len(values)), strict=True)
    return [(8 * (at(e) - at(-e)) - at(2 * e) + at(-2 * e)) / (12 * step * v) for v, e in rows]


def mean_and_std(x, numbers):
    mean = np.average(x, weights=numbers)
    return mean, np.average((x - mean) ** 2, weights=numbers) ** 0.5


def medfly():
    """The Euler-Lotka equation by quadrature: r, and its derivatives."""

    def rate(beta0, beta1, Aj, mu0, mu1):
        births = lambda a, r: (
            beta0 * np.exp(-beta1 * (a - Aj) - mu0 / mu1 * np.expm1(mu1 * a) - r * a)
        )
        return root(lambda r: integral(lambda a: births(a, r), Aj, 150) - 1, 0.1, 1)

    values = np.array([47, 0.04, 11, 0.00095, 0.0581])
    return rate(*values), *slopes(rate, values)


def kooijman_metz():
    """Quadrature along von Bertalanffy's curve: R0 and r at three foods, and the critical food."""

    def offspring(food, r=0):
        full = 6.6 * 7e-6 * food / (1 + 7e-6 * food)
        length = lambda a: full - (full - 0.8) * np.exp(-0.17 * a)
        eggs = lambda a: 10 * full * length(a) ** 2 / 6.6**3 * np.exp(-(0.1 + r) * a)
        return integral(eggs, np.log((full - 0.8) / (full - 2.5)) / 0.17, 500)

    rate = lambda food: root(lambda r: offspring(food, r) - 1, 0, 1)
    pairs = [each for food in (1e5, 2e5, 1e6) for each in (offspring(food), rate(food))]
    return *pairs, root(lambda food: offspring(food) - 1, 9e4, 1e5)


def unit_daphnia():
    """Its moments obey closed equations: food, number, biomass, and its slopes in a and mu."""

    def state(a, mu):
        f = (mu * (1 + mu) * (2 + mu) / (2 * a)) ** (1 / 3)
        food = f / (1 - f)
        area = 0.5 * food * (1 - food / 3) / f
        return food, a * f * area / mu, (2 + mu) * area / (2 * f)

    return *state(0.75, 0.1), *slopes(lambda *p: state(*p)[2], np.array([0.75, 0.1]))


def rotifers():
    """The characteristic equation on the imaginary axis: E and the period at two Hopf points."""

    def hopf(mu, delta, T, guess):
        def characteristic(unknowns):
            E, z = unknowns[0], 2j * np.pi / unknowns[1]
            H = root(lambda H: mu * delta * H - np.exp(-mu - E * H * T), 0, 10)
            value = z + delta + E * delta * H * mu / (mu + z) * np.exp(-z) * np.expm1(z * T) / z
            return value.real, value.imag

        return fsolve(characteristic, guess, xtol=1e-12)

    return *hopf(0.4, 0.7, 0.3, [1500, 6]), *hopf(0.9355, 1.4463, 0.4274, [500, 4])


def food_chain():
    """Quadrature along the growth curve: Rmax at the two invasions and at the fold."""

    def life(R, predation):
        """R0, and the lifetime intake and biomass of prey."""
        f = R / (R + 1.5e-5)
        length = lambda a: 300 * f - (300 * f - 7) * np.exp(-0.006 * a)
        safe, mature = (np.log((300 * f - 7) / (300 * f - size)) / 0.006 for size in (27, 110))
        alive = lambda a: np.exp(-0.01 * a - predation * min(a, safe))
        total = lambda power, *ages: integral(lambda a: length(a) ** power * alive(a), *ages)
        area = total(2, 0, safe) + total(2, safe, 5000)
        return 0.003 * f * total(2, mature, 5000), 1e-4 * f * area, 9e-6 * total(3, 0, safe)

    resource = lambda predation: root(lambda R: life(R, predation)[0] - 1, 8.685e-6, 1e-2)

    def productivity(predation):
        """The Rmax at which there is just the biomass of prey that predators need."""
        R = resource(predation)
        _, intake, prey = life(R, predation)
        return R + 0.01 / (5000 * (0.5 - 0.01 * 0.1)) / prey * intake / 0.1

    fold = minimize_scalar(productivity, bounds=(0, 0.55), options={"xatol": 1e-9})
    return resource(0), productivity(0), fold.fun


def steep_division():
    """All are born below the least size at division, so one quadrature gives the eigenfunction.

    For growth x: r, the mean, the spread and the density at four sizes. For growth 1: the first
    three of those.
    """
    x = np.linspace(0.3, 1, 70_001)[:-1]
    hazard = np.where(x > 0.6, 100 * (x - 0.6) ** 2 / (1 - x), 0)
    running = lambda values: cumulative_simpson(values, x=x, initial=0)

    def mode(speed):
        def born_below(r):
            """Each is traced back to the least size, and all who divide have passed 0.6."""
            decay = np.exp(-running((hazard + r) / speed))
            dividing = np.interp(2 * x, x, hazard * decay / speed, right=0)
            return running(4 * dividing / np.maximum(decay, 1e-300)), decay

        r = root(lambda r: born_below(r)[0][-1] - 1, 0.5, 3)
        density = np.prod(born_below(r), 0) / speed
        return r, *mean_and_std(x, density), density / simpson(density, x=x)

    *proportional, density = mode(x)
    return *proportional, *np.interp([0.4, 0.5, 0.7, 0.8], x, density), *mode(1 + 0 * x)[:3]


def satiation():
    """Upwind differences on 4,000 and 8,000 cells, extrapolated.

    With instant meals: the intake, the mean and the spread. With a handling time of 1: the share
    that is handling, and the searchers' mean and spread.
    """

    def steady(landing, cells):
        index = np.arange(cells)
        s = (index + 0.5) / cells
        capture, place = 10 * np.maximum(1 - 1.25 * s, 0), landing(s) * cells - 0.5
        below, above = np.minimum([place // 1, place // 1 + 1], cells - 1).astype(int)
        rows = np.hstack([index, np.maximum(index - 1, 0), below, above])
        rates = (
            -0.5 * index - capture,
            0.5 * index,
            capture * (1 - place % 1),
            capture * (place % 1),
        )
        matrix = sparse.csc_array((np.hstack(rates), (rows, np.tile(index, 4))))
        # One equation is redundant, and gives way to a source that fixes the scale.
        matrix += sparse.csc_array(([1.0], ([cells // 2], [cells // 2])), matrix.shape)
        numbers = spsolve(matrix, 1.0 * (index == cells // 2))
        return np.array([np.average(capture, weights=numbers), *mean_and_std(s, numbers)])

    limit = lambda landing: 2 * steady(landing, 8000) - steady(landing, 4000)
    intake, *searchers = limit(lambda s: 1 - (1 - s) * np.exp(-0.5))
    return *limit(lambda s: s + 0.1), intake / (1 + intake), *searchers


def beers_law():
    """Shooting on the whole leaf area, which is M2: M1 and M2."""

    def left(area):
        def rates(a, y):
            alive = np.exp(-0.2 * a)
            return (1 - y[0] / 10) * np.exp(-0.05 * y[1]), -alive * y[0] ** 2, alive * y[0]

        return solve_ivp(rates, (0, 200), [0, area, 0], "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]

    area = root(lambda area: left(area)[1], 10, 40)
    return left(area)[2], area


def cannibalism():
    """Fixed-point iteration on the life history, on a grid in the root of age: M0, M1 and M2."""
    t = np.linspace(0, 250**0.5, 2001)
    weights = 2 * t * simpson(np.eye(len(t)), x=t)
    running = lambda rate: cumulative_simpson(2 * t * rate, x=t, initial=0)
    risk = meals = np.zeros_like(t)
    for _ in range(80):
        x, numbers = (
            10 - 9 * np.exp(-running(0.1 + 0.05 * meals)),
            weights * np.exp(-running(0.1 + risk)),
        )
        attack = 0.05 * x[:, None] * np.exp(-(np.log(x[:, None] / (4 * x)) ** 2) / (2 * 0.3**2))
        risk, meals = (risk + numbers @ attack) / 2, (meals + attack @ (x * numbers)) / 2
    return [numbers @ x**power for power in range(3)]


def spread_offspring():
    """Size is birth size plus an exponential age: r, the mean, the spread, the share below 0.5."""
    s = root(lambda s: 0.5 * (0.3 / s + 1 / s**2 + 2 / s**3) - 1, 0.5, 3)
    small = integral(lambda y: 6 * y * (1 - y) * -np.expm1(-s * (0.5 - y)), 0, 0.5)
    return s - 0.2, 0.5 + 1 / s, (0.05 + 1 / s**2) ** 0.5, small


def yearly_pulse():
    """The Euler-Lotka equation as a sum over year classes: r."""
    ages = np.arange(1, 300)
    eggs = 5 * (1 - 0.9 * np.exp(-ages / 2)) ** 3
    return [root(lambda r: eggs @ np.exp(-(0.5 + r) * ages) - 1, 0, 1)]


def resonance():
    """The renewal equation for the Fourier coefficients of the births: r for three periods."""
    modes = np.arange(-40, 41)
    season = 2 * np.eye(len(modes)) + 0.8 * (abs(modes[:, None] - modes) == 1)

    def radius(r, period):
        s = r + 0.5 + 2j * np.pi * modes / period
        return np.linalg.eigvals(season * np.exp(-s) / s).real.max()

    return [root(lambda r, T=T: radius(r, T) - 1, 0, 1) for T in (1, 1.5, 4)]


def sheep():
    """Nyström's method on 200 Gauss nodes: lambda, the mean, the spread and R0."""
    nodes, weights = leggauss(200)
    z, weights = 2.5 + 2 * nodes, 2 * weights[:, None]
    survival = expit(-9.65 + 3.77 * z)
    lambs = survival * expit(-7.23 + 2.6 * z) * 0.5 * expit(1.93)
    grown = weights * norm.pdf(z[:, None], 1.41 + 0.557 * z, 0.0799) * survival
    born = weights * norm.pdf(z[:, None], 0.362 + 0.709 * z, 0.159) * lambs
    values, vectors = np.linalg.eig(grown + born)
    r0 = np.linalg.eigvals(born @ np.linalg.inv(np.eye(len(z)) - grown)).real.max()
    return values.real.max(), *mean_and_std(z, vectors[:, values.real.argmax()].real), r0


if __name__ == "__main__":
    linear = medfly, kooijman_metz, steep_division, spread_offspring, yearly_pulse, resonance, sheep
    for case in *linear, satiation, unit_daphnia, rotifers, food_chain, beers_law, cannibalism:
        print(f"{case.__name__:18}", *(f"{value:.11g}" for value in case()), flush=True)
