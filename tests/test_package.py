"""What the package imports, and from where."""

import ast
import subprocess
import sys

from .support import ROOT

# Each room may import only from those after it.
ROOMS = [
    {"_cli", "plot", "sklearn"},
    {"_files", "_assessment"},
    {"_fitting", "_research"},
    {"_optimizers"},
    {"_problems"},
    {"_posterior"},
    {"_solvers"},
    {"_families", "_likelihoods"},
    {"_data"},
    {"_means", "_gaps"},
    {"_geometry", "_distributions", "_scatter"},
    {"_structures"},
    {"_covariances"},
    {"_factors"},
    {"_linalg"},
]


def test_importing_and_fitting_load_no_optional_dependency():
    script = (
        "import sys, numpy, kronmanifold\n"
        "kronmanifold.fit(numpy.random.rand(9, 3, 2))\n"
        "print(*{name.partition('.')[0] for name in sys.modules})"
    )
    loaded = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    optional = {"pandas", "xarray", "matplotlib", "dask", "sklearn", "rdata", "openpyxl", "h5py"}
    assert "kronmanifold" in loaded.stdout and not optional & set(loaded.stdout.split())


def test_imports_run_down_the_rooms():
    floor = {room: index for index, rooms in enumerate(ROOMS) for room in rooms}
    upward = [
        (path.name, node.module)
        for path in (ROOT / "kronmanifold").glob("*/*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.ImportFrom) and node.level == 2 and node.module
        if floor.get(node.module.partition(".")[0], len(ROOMS)) <= floor[path.parent.name]
    ]
    assert not upward
