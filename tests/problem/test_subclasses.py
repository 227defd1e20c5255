"""A user's subclass of a problem keeps what its constructor set."""

import pytest

import kronmanifold as km
from tests.support import simulate

Y = simulate((4, 3), 40)


class Multiplied(km.VariationalProblem):
    offset = 0

    def __init__(self, data):
        super().__init__(data)
        self.multiple = 2
        self.offset = 5

    def cost(self, point):
        return self.multiple * super().cost(point) + self.offset


def test_a_minibatch_and_a_race_have_its_attributes():
    plain = km.VariationalProblem(Y)
    point = plain.initial_point()
    batch = Multiplied(Y).minibatch([1, 2])
    assert batch.cost(point) == pytest.approx(2 * plain.minibatch([1, 2]).cost(point) + 5)
    assert batch.count == 2
    [run] = km.compare(Multiplied(Y), optimizers="flip-flop", metrics="pullback").traces
    assert run.cost[0] == pytest.approx(2 * plain.cost(point) + 5)


def test_it_may_have_a_count_of_its_own():
    class Counting(km.VariationalProblem):
        def __init__(self, data):
            self.count = 0
            super().__init__(data)

        def cost(self, point):
            self.count += 1
            return super().cost(point)

    problem = Counting(Y)
    problem.cost(problem.initial_point())
    assert problem.count == 1
    assert km.compare(problem, optimizers="l-bfgs").summary().converged.all()
