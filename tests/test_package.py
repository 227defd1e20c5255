"""What the package imports, and from where."""

import ast
import subprocess
import sys
from importlib.util import resolve_name

from .support import ROOT

# Each folder may import only from those after it.
FLOORS = [
    {"_cli"},
    {"plot", "sklearn"},
    {"_analysis"},
    {"_optimization"},
    {"_inference"},
    {"_model"},
    {"_files"},
    {"_data"},
    {"_manifold"},
    {"_matrices"},
]
PACKAGE = ROOT / "kronmanifold"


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


def folders_imported_by(path):
    """The second part of the name of each of the package's modules that a file imports."""
    package = path.relative_to(ROOT).parent.parts
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), ".".join(package))
            names = [f"{module}.{alias.name}" for alias in node.names]
        else:
            continue
        yield from (name.split(".")[1] for name in names if name.startswith("kronmanifold."))


def test_imports_run_down_the_folders():
    floor = {folder: index for index, folders in enumerate(FLOORS) for folder in folders}
    upward = []
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for other in set(folders_imported_by(path)) - {own}:
            if own in floor and floor.get(other, len(FLOORS)) <= floor[own]:
                upward.append((str(path.relative_to(PACKAGE)), other))
    assert not upward


def test_every_folder_has_its_floor_and_says_what_lives_there():
    for path in PACKAGE.rglob("__init__.py"):
        assert ast.get_docstring(ast.parse(path.read_text(encoding="utf-8"))), path
    folders = {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
    assert folders <= set().union(*FLOORS)
