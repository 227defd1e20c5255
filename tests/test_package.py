"""What the package exports, what it imports, and from where."""

import ast
import inspect
import re
import subprocess
import sys
import typing
from functools import cached_property
from graphlib import TopologicalSorter
from importlib.util import resolve_name

import pandas
import xarray
from matplotlib.axes import Axes

import kronmanifold as km

from .support import ROOT

# Each folder may import only from those after it.
FLOORS = [
    {"_cli"},
    {"plot", "sklearn"},
    {"_tools"},
    {"_fit"},
    {"problem"},
    {"_results"},
    {"_model"},
    {"_data"},
    {"_structures"},
    {"_optimizers"},
    {"_variational"},
    {"manifold"},
    {"_metrics"},
    {"_linalg"},
]
PACKAGE = ROOT / "kronmanifold"
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path
    for path in PACKAGE.rglob("*.py")
    if path.stem != "__init__"
}


def test_importing_and_fitting_load_no_tool_and_no_optional_dependency():
    script = (
        "import sys, numpy, kronmanifold\n"
        "kronmanifold.fit(numpy.random.rand(9, 3, 2))\n"
        "print(*sys.modules)"
    )
    loaded = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    optional = {"pandas", "xarray", "matplotlib", "dask", "sklearn", "rdata", "openpyxl", "h5py"}
    optional |= {"formulaic", "kronmanifold._tools", "scipy.optimize", "scipy.stats"}
    assert "kronmanifold" in loaded.stdout and not optional & set(loaded.stdout.split())


def imports_of(path):
    """The names of the package's modules that a file imports, for annotations or at any time."""
    package = path.relative_to(ROOT).parent.parts
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), ".".join(package))
            names = {module, *(f"{module}.{alias.name}" for alias in node.names)}
            yield from names & MODULES.keys()


def test_imports_run_down_the_folders():
    floor = {folder: index for index, folders in enumerate(FLOORS) for folder in folders}
    upward = []
    for name, path in MODULES.items():
        own = name.split(".")[1]
        for other in {module.split(".")[1] for module in imports_of(path)} - {own}:
            if own in floor and floor.get(other, len(FLOORS)) <= floor[own]:
                upward.append((name, other))
    assert not upward


def test_imports_make_no_circle_and_no_folder_lies_in_another():
    graph = {name: set(imports_of(path)) for name, path in MODULES.items()}
    assert len(list(TopologicalSorter(graph).static_order())) == len(MODULES)
    assert max(name.count(".") for name in MODULES) == 2


def test_every_folder_has_its_floor_and_says_what_lives_there():
    for path in PACKAGE.rglob("__init__.py"):
        assert ast.get_docstring(ast.parse(path.read_text(encoding="utf-8"))), path
    folders = {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
    assert folders <= set().union(*FLOORS)


PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (km, km.structures, km.plot, km.sklearn)
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}
# What the source imports only for its annotations.
ANNOTATION_NAMES = {"pandas": pandas, "xarray": xarray, "Axes": Axes}
MANUAL = (ROOT / "docs" / "api.rst").read_text(encoding="utf-8")


def is_ours(item):
    return (getattr(item, "__module__", None) or "").startswith("kronmanifold")


def classes_in(annotation):
    """Our own classes in an annotation, however deep in unions and containers."""
    parts = annotation if isinstance(annotation, list) else typing.get_args(annotation)
    for part in parts:
        yield from classes_in(part)
    outer = typing.get_origin(annotation) or annotation
    if isinstance(outer, type) and is_ours(outer):
        yield outer


def annotations_of(item):
    return typing.get_type_hints(item, localns=ANNOTATION_NAMES)


def is_for_users(kind, member):
    if member == "__init__":
        # The manual shows a result, which users never construct, with empty brackets.
        return f"autoclass:: {kind.__name__}()" not in MANUAL
    is_called_only_by_fit = member == "on" and issubclass(kind, km.structures.Structure)
    return not member.startswith("_") and not is_called_only_by_fit


def public_annotations(item):
    """Those of a function, or of a class's methods, properties and documented attributes."""
    if not isinstance(item, type):
        yield from annotations_of(item).values()
        return
    for name, annotation in annotations_of(item).items():
        if re.search(rf"^ +{name}:", item.__doc__ or "", re.MULTILINE):
            yield annotation
    for name, member in inspect.getmembers(item):
        if isinstance(member, property):
            member = member.fget
        elif isinstance(member, cached_property):
            member = member.func
        if inspect.isroutine(member) and is_ours(member) and is_for_users(item, name):
            yield from annotations_of(member).values()


def test_every_type_that_is_taken_or_returned_is_exported():
    used = {
        (name, kind)
        for name, item in PUBLIC.items()
        for annotation in public_annotations(item)
        for kind in classes_in(annotation)
    }
    assert ("kronmanifold.Posterior", km.Step) in used
    assert ("kronmanifold.Comparison", km.Trace) in used
    assert not {(name, kind) for name, kind in used if kind not in PUBLIC.values()}


def test_the_manual_lists_every_export_by_its_public_name():
    listed = set(re.findall(r"^\.\. auto\w+:: (?:kronmanifold\.)?([\w.]+)", MANUAL, re.MULTILINE))
    assert set(km.__all__) <= listed
    assert "kronmanifold._" not in MANUAL
