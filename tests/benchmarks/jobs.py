"""Jobs that are timed under two versions of the package, so they use only its public names.

`python -m tests.benchmarks.jobs` reads the name of a job from each line, and prints its seconds.
"""

import subprocess
import sys
import tempfile
import time
import warnings
from functools import cache, partial

import numpy as np

import kronmanifold as km
from tests.support import PAPER_DIMS, data_file, draw, heavy_tailed, simulate, with_gaps

from .workloads import WORKLOADS

TRIAL_DESIGN = ["ARMCD", "FEV1_BL"]
PM10_ROUNDS = 30
LEAST_SECONDS = 0.3


def field():
    """(100; 32, 64), with Wishart factors that have d + 5 degrees of freedom."""
    rng = np.random.default_rng(0)
    halves = [rng.normal(size=(size, size + 5)) for size in (32, 64)]
    return draw([half @ half.T / half.shape[1] for half in halves], 100)


def with_bad_channels(Y):
    ranks = np.random.default_rng(0).random((*Y.shape[:2], 1)).argsort(axis=1)
    return np.where(ranks < 2, np.nan, Y)


def real_array(name):
    return np.load(data_file(name))["Y"].astype(float)


def pm10_quarter():
    weeks = real_array("pm10.npz")[::4]
    return np.log(np.where(weeks > 0, weeks, np.nan))


def trial():
    roles = {"sample": "USUBJID", "modes": "AVISIT", "value": "FEV1"}
    return km.read(data_file("fev.csv"), covariates=TRIAL_DESIGN, **roles)


def trial_command():
    roles = ["--sample", "USUBJID", "--modes", "AVISIT", "--value", "FEV1"]
    model = ["--design", *TRIAL_DESIGN, "--structure", "AVISIT=ar1"]
    with tempfile.TemporaryDirectory() as folder:
        command = ["-m", "kronmanifold", "fit", data_file("fev.csv"), *roles, *model]
        subprocess.run([sys.executable, *command, "--out", folder], check=True, capture_output=True)


# Each makes its data, and returns the call to time.
JOBS = {
    "(50; 5, 6, 4, 3)": lambda: partial(km.fit, simulate(PAPER_DIMS, 50)),
    "(40; 46, 9)": lambda: partial(km.fit, simulate((46, 9), 40)),
    "(162; 18, 5)": lambda: partial(km.fit, simulate((18, 5), 162)),
    "(20; 3, 2)": lambda: partial(km.fit, simulate((3, 2), 20)),
    "EEG-sized": lambda: partial(km.fit, WORKLOADS["EEG-sized"]()),
    "many small observations": lambda: partial(km.fit, WORKLOADS["many small observations"]()),
    "a million cells": lambda: partial(km.fit, WORKLOADS["a million cells"]()),
    "mean-field": lambda: partial(km.fit, simulate(PAPER_DIMS, 50), family="mean-field"),
    "exact": lambda: partial(km.fit, simulate(PAPER_DIMS, 50), family="exact"),
    "t tails": lambda: partial(km.fit, heavy_tailed(field(), 4), tails="t"),
    "trust regions": lambda: partial(km.fit, simulate(PAPER_DIMS, 50), optimizer="trust-regions"),
    "two bad channels": lambda: partial(km.fit, with_bad_channels(field())),
    "10% missing at random": lambda: partial(km.fit, with_gaps(field(), 0.1)),
    "`pbc.npz`": lambda: partial(km.fit, real_array("pbc.npz")),
    "`pm10.npz`, 30 steps": lambda: partial(km.fit, pm10_quarter(), max_iterations=PM10_ROUNDS),
    "`diagnose`": lambda: partial(km.diagnose, heavy_tailed(simulate(PAPER_DIMS, 50), 4), rng=0),
    "jackknife of `fev.csv`": lambda: partial(
        km.fit, trial(), design=TRIAL_DESIGN, intervals="jackknife"
    ),
    "command for `fev.csv`": lambda: trial_command,
}


@cache
def prepared(name):
    return JOBS[name]()


def median_seconds(call):
    seconds = []
    while sum(seconds) < LEAST_SECONDS:
        start = time.perf_counter()
        call()
        seconds.append(time.perf_counter() - start)
    return np.median(seconds)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for line in sys.stdin:
        print(median_seconds(prepared(line.strip())), flush=True)
