"""The recipes of docs/architecture.md, followed for a flow and a scheme that the package lacks."""

from dataclasses import dataclass

import jax
import numpy as np
import pytest
from sampling import assert_mean

import spmjax as spm
from spmjax._language.flows import Flow
from spmjax._language.records import FlowRecord, Landing
from spmjax._numerics.trees import advanced
from spmjax._results.distribution import Cells
from spmjax._schemes.base import Dynamics, Scheme
from spmjax._schemes.initial.density import initial_numbers


@dataclass(frozen=True, eq=False)
class Burst(Flow):
    """A host dies and sets free `size` viruses."""

    source: str
    rate: float
    to: str
    size: int
    name: str | None = None

    def _lowered(self, axes):
        landing = Landing(self.to, at_lower_bounds=True, copies=self.size)
        return FlowRecord(self.source, self.rate, True, landing, reproduces=True)


@dataclass(frozen=True)
class Euler(Scheme):
    """Euler's method, for compartments alone."""

    order, positive = 1, False
    supports = frozenset({"compartments", "Jump", "Division"})

    def refined(self):
        return self

    def _bind(self, system):
        return EulerDynamics(system)


class EulerDynamics(Dynamics):
    def __init__(self, system):
        self.system = system

    def start(self, t):
        env, c = self.system.start(t)
        numbers = {n: initial_numbers(self.system, n, (), c) for n in self.system.model.populations}
        state = self.first_state(t, env, {}, numbers)
        return state.replace(integrals=self.integrals(state))

    def distributions(self, state):
        return {name: Cells.on((), number) for name, number in state.inner.items()}

    def stepping(self, dt):
        def advance(state):
            system, c, numbers = self.system, self.system.at(state), state.inner
            gains = {name: -system.mortality(name, (), c) * n for name, n in numbers.items()}
            for flow in system.flows:
                events = system.rate(flow, (), c) * numbers[flow.source]
                gains[flow.source] -= events
                gains[flow.target] += flow.copies * events
            env, numbers = advanced((state.env, numbers), (system.env_rates(c), gains), dt)
            state = state.replace(t=state.t + dt, env=env, inner=numbers)
            return state.replace(integrals=self.integrals(state)), 0

        return advance


def infection(virus):
    return spm.Model(
        {"host": spm.Population(initial=1), "virus": virus}, [Burst("host", 1, "virus", 3)]
    )


def test_a_new_flow_runs_in_every_main_scheme():
    model, exact = infection(spm.Population({"age": (0, 2)}, growth=1)), 3 * (1 - np.exp(-1))
    for scheme in spm.Cohort(8), spm.FiniteVolume(32):
        found = spm.solve(model, {}, [0, 1], scheme, 1 / 32).total("virus")[-1]
        assert found == pytest.approx(exact, rel=1e-3)
    key, scheme = jax.random.key(0), spm.Individuals(64, 20)
    runs = spm.ensemble(model, {}, [0, 1], {}, scheme, 0.25, key=key, members=200).check()
    assert_mean(runs.total("virus")[:, -1], exact)


def test_a_new_scheme_takes_a_flow_that_it_has_never_heard_of():
    found = spm.solve(infection(spm.Population()), {}, [0, 1], Euler(), 0.1).check()
    assert found.total("virus")[-1] == pytest.approx(3 * (1 - 0.9**10), rel=1e-12)
    with pytest.raises(spm.ModelError, match="Euler cannot handle one axis"):
        spm.solve(infection(spm.Population({"age": (0, 2)})), {}, [0, 1], Euler())
