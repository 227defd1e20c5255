"""The seven workloads."""

import numpy as np
import pytest

from ..support import PAPER_DIMS, ar_factors, draw, simulate, trade_array


def slow_to_converge():
    """Four smooth sources, each with a spatial pattern and a rhythm of its own, plus noise."""
    rng = np.random.default_rng(0)
    Y = 0.01 * rng.normal(size=(100, 64, 256))
    lag = np.subtract.outer(np.arange(256), np.arange(256))
    for source, frequency in enumerate([0.02, 0.1, 0.2, 0.35]):
        reach = np.exp(-(((np.arange(64) - 8 - 16 * source) / 12) ** 2) / 2)
        space = ar_factors([64], 0.9)[0] * np.outer(reach, reach) + 1e-9 * np.eye(64)
        time = 0.97 ** np.abs(lag) * np.cos(2 * np.pi * frequency * lag)
        Y += draw([space, time], 100, source)
    return Y


def trade():
    try:
        return np.nan_to_num(trade_array())
    except pytest.skip.Exception as reason:
        print(f"Skipped: {reason}")
        return None


WORKLOADS = {
    "the paper's": lambda: simulate(PAPER_DIMS, 50),
    "trade, zeros filled in": trade,
    "EEG-sized": lambda: simulate((64, 128), 300),
    "slow to converge": slow_to_converge,
    "cube": lambda: simulate((40, 40, 40), 50),
    "many small observations": lambda: simulate((8, 6, 5), 50_000),
    "a million cells": lambda: simulate((100, 100, 100), 10),
}


def workloads(count=None):
    for name, make in list(WORKLOADS.items())[:count]:
        if (Y := make()) is not None:
            yield name, Y
