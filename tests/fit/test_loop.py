"""The one loop, on a linear map whose fixed point is known."""

from typing import NamedTuple

import numpy as np
import pytest
from numpy.testing import assert_allclose

from kronmanifold._optimizers.iteration import FixedPoint, Status, iterate

RATES = np.array([0.99, 0.9, 0.5])


class State(NamedTuple):
    x: np.ndarray
    residual: float


class Contraction(FixedPoint):
    depth, patience = 5, 10

    def __init__(self, fast=True, floor=0.0, fails=False):
        self.fast, self.floor, self.fails = fast, floor, fails

    def extrapolates(self, state, rate):
        return self.fast

    def image(self, state):
        return [RATES * state.x + 1], [RATES * state.x + 1 - state.x]

    def at(self, coordinates):
        return State(coordinates[0], self.floor + np.abs((RATES - 1) * coordinates[0] + 1).max())

    def step(self, state):
        if self.fails:
            raise np.linalg.LinAlgError
        return self.at(self.image(state)[0])

    def rise(self, new, old):
        return 0


def run(iteration, observe=lambda state: None):
    return iterate(iteration, iteration.at([np.zeros(3)]), 1e-9, 100, observe)


def test_extrapolation_reaches_the_fixed_point_in_a_few_steps():
    state, status, count = run(Contraction())
    assert status is Status.CONVERGED and count < 12
    assert_allclose(state.x, 1 / (1 - RATES), rtol=1e-6)


@pytest.mark.parametrize(
    ("iteration", "status"),
    [(Contraction(floor=1e-3), Status.STALLED), (Contraction(False, fails=True), Status.SINGULAR)],
)
def test_why_it_stopped_is_a_value(iteration, status):
    assert run(iteration).status is status
    assert run(Contraction(), lambda state: Status.MAX_TIME)[1:] == (Status.MAX_TIME, 0)
