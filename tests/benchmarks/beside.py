"""This checkout beside an earlier commit, each in a process of its own, with runs interleaved.

`KRONMANIFOLD_BASELINE` names the commit. `KRONMANIFOLD_JOBS` is a pattern that picks some jobs.
"""

import contextlib
import io
import os
import re
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import numpy as np

from .jobs import JOBS
from .timing import SETTLE_SECONDS, heading, row

ROOT = Path(__file__).parents[2]
BASELINE = os.environ.get("KRONMANIFOLD_BASELINE", "745c443")
ROUNDS = 3


def _export(commit, folder):
    """That commit's package, with today's jobs beside it."""
    command = ["git", "archive", commit, "kronmanifold"]
    archive = subprocess.run(command, cwd=ROOT, check=True, capture_output=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as package:
        package.extractall(folder, filter="data")
    shutil.copytree(ROOT / "tests", Path(folder) / "tests")


@contextlib.contextmanager
def _timer(folder):
    """A function that times a job with the package in that folder."""
    command = [sys.executable, "-m", "tests.benchmarks.jobs"]
    environment = os.environ | {"PYTHONPATH": str(folder)}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=folder, env=environment, **pipes) as worker:

        def seconds(name):
            time.sleep(SETTLE_SECONDS)
            print(name, file=worker.stdin, flush=True)
            return float(worker.stdout.readline())

        yield seconds


def beside_a_commit():
    heading(f"Beside commit {BASELINE}", "job", "then, ms", "now, ms", "times as fast")
    names = [name for name in JOBS if re.search(os.environ.get("KRONMANIFOLD_JOBS", ""), name)]
    with tempfile.TemporaryDirectory() as folder:
        _export(BASELINE, folder)
        with _timer(folder) as earlier, _timer(ROOT) as present:
            for name in names:
                runs = [(earlier(name), present(name)) for _ in range(ROUNDS)]
                then, now = np.median(runs, axis=0)
                row(name, f"{1e3 * then:,.1f}", f"{1e3 * now:,.1f}", f"{then / now:.2f}")
