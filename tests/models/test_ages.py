import numpy as np
from models.refinement import assert_converges, run

import spmjax as spm
from experiments.gallery.rotifers import cycle, graded
from spmjax import models
from spmjax.models import formulas


def test_gurtin_maccamy():
    ts, edges = np.array([0, 1, 10.0]), np.arange(5.0)
    exact = -np.diff(formulas.gurtin_maccamy_density(edges, ts[:, None], A=4))
    measure = lambda cells: run(models.gurtin_maccamy(A=4), ts, cells, 2).counts("all", edges)
    assert_converges(measure, exact, cells=40, tolerance=5e-3)


def rotifers(cells, ts, **changes):
    return spm.solve(*models.rotifers(**changes), ts, graded(cells), dt=0.5 / cells)


def test_rotifers_settle_when_encounters_are_rare():
    def measure(cells):
        solution = rotifers(cells, [0, 80], mu=0.4, delta=0.7, E=1.44, T=0.3, H0=1)
        return solution.integrals["H"][-1], solution.integrals["V"][-1]

    # H solves mu delta H = exp(-mu - E H T), and V is the integral of survival over age.
    assert_converges(measure, [1.341202157, 1.458015655], cells=40, tolerance=1e-4)


def test_rotifers_leave_their_unstable_equilibrium_at_the_leading_eigenvalue():
    def measure(cells):
        ts = np.linspace(0, 60, 1201)
        integrals = rotifers(cells, ts, H0=0.011249854 * 1.0002).integrals
        males, females = (np.array(integrals[name])[200:] for name in "HV")
        # Any damped or growing wave about a constant obeys a recurrence of second order.
        history = np.stack([males[10:-10], males[:-20], np.ones(len(males) - 20)], 1)
        a, b, constant = np.linalg.lstsq(history, males[20:], rcond=None)[0]
        root = np.log(np.roots([1, -a, -b])[0]) / 0.5
        return constant / (1 - a - b), females.mean(), abs(root.imag), np.exp(root.real)

    # H and V as above. The eigenvalue z is the leading root of (z + delta) (z + mu) + mu delta E H
    # exp(-z) (exp(z T) - 1) / z = 0.
    expected = [0.011249854, 0.141869269, 1.627699, np.exp(0.038677)]
    assert_converges(measure, expected, cells=40, tolerance=3e-3)


def test_the_rotifers_limit_cycle():
    def measure(cells):
        ts = np.append(0, np.linspace(150, 190, 1201))
        period, least, most = cycle(ts[1:], rotifers(cells, ts).integrals["H"][1:])
        # The period is the published one. The cycle's extremes were computed apart from this
        # package.
        assert abs(period - 3.9857) < 1e-3 * (80 / cells) ** 2
        return least, most

    assert_converges(measure, [0.008120, 0.016363], cells=40, tolerance=4e-3)


def test_the_medfly_grows_at_its_intrinsic_rate():
    def measure(cells):
        before, after = run(models.medfly(), [0, 190, 200], cells, 60).total()[1:]
        return np.log(after / before) / 10

    # The root of the Euler-Lotka equation, by quadrature.
    assert_converges(measure, 0.419056619994, cells=200, tolerance=1e-3)
