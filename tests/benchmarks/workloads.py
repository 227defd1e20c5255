"""The seven workloads."""

import numpy as np
import pytest

from tests.support import PAPER_DIMS, ar_factors, draw, simulate, trade_array


def slow_to_converge():
    """A smooth field under a pulse that travels across the channels, on a quiet background."""
    offset = np.subtract.outer(np.linspace(0, 1, 64), np.linspace(0, 1, 256))
    pulse = np.exp(-((offset / 0.25) ** 2) / 2)
    return draw(ar_factors((64, 256), 0.9), 100) * (pulse + 0.01)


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
