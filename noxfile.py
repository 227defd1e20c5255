"""`nox` runs lint, types, tests and docs; `nox --list` shows every session."""

import shutil
import tempfile
from pathlib import Path

import nox

nox.options.sessions = ["lint", "types", "tests", "docs"]
nox.options.reuse_existing_virtualenvs = True
ROOT = Path(__file__).resolve().parent


def install(session: nox.Session, *requirements: str) -> None:
    """With `--no-venv`, the current environment is used as it is."""
    if session.venv_backend != "none":
        session.install(*requirements)


@nox.session
def tests(session: nox.Session) -> None:
    """The tests, and the examples in docstrings and docs. `-P 3.13` picks a Python."""
    install(session, "-e", ".[test]")
    session.run("pytest", "-n", "2", *session.posargs)


@nox.session
def backends(session: nox.Session) -> None:
    """Costs in JAX and PyTorch, with the manual's examples. The two are large downloads."""
    install(session, "-e", ".[plot]", "hypothesis", "pytest", "jax", "torch")
    session.run("python", "-c", "import jax, torch")  # Without them, the tests would only skip.
    session.run("pytest", "tests/optimizers/test_backends.py", *session.posargs)


@nox.session
def lint(session: nox.Session) -> None:
    """ruff, on all code."""
    install(session, "ruff")
    session.run("ruff", "check", ".")
    session.run("ruff", "format", "--check", ".")


@nox.session
def types(session: nox.Session) -> None:
    """mypy, on the source."""
    install(session, "-e", ".[all]", "mypy")
    session.run("mypy")


@nox.session
def tutorials(session: nox.Session) -> None:
    """Every tutorial. `-- --full` runs the paper's iteration counts."""
    install(session, "-e", ".[data,plot,sklearn]")
    for tutorial in sorted((ROOT / "tutorials").glob("*.py")):
        session.run("python", str(tutorial), *session.posargs, env={"MPLBACKEND": "Agg"})


@nox.session
def docs(session: nox.Session) -> None:
    """The manual, in docs/_build. It runs the tutorials, and a warning is an error."""
    install(session, "-e", ".[docs]")
    session.run("sphinx-build", "-W", "--keep-going", "docs", "docs/_build")


@nox.session
def figures(session: nox.Session) -> None:
    """Redraw the manual's figures. Each script in docs/figures writes those of one page."""
    install(session, "-e", ".[all]")
    with session.chdir(ROOT / "docs" / "figures"):
        for script in sorted(Path().glob("*.py")):
            session.run("python", str(script), env={"MPLBACKEND": "Agg"})


@nox.session
def benchmarks(session: nox.Session) -> None:
    """The tables that the manual quotes. `-- NAME` picks some."""
    install(session, "-e", ".[dev]")
    session.run("python", "-m", "tests.benchmarks", *session.posargs)


@nox.session(venv_backend="venv", reuse_venv=False)
def package(session: nox.Session) -> None:
    """Run the demo elsewhere, from a wheel and from git, with only the required dependencies."""
    shutil.rmtree(ROOT / "build", ignore_errors=True)
    with tempfile.TemporaryDirectory() as folder:
        session.run("pip", "wheel", "--quiet", "--no-deps", "--wheel-dir", folder, ".")
        for source in str(next(Path(folder).glob("*.whl"))), f"git+{ROOT.as_uri()}":
            with session.chdir(folder):
                session.install(source)
                session.run("kronmanifold", "demo", silent=True)
                session.run("pip", "uninstall", "--quiet", "--yes", "kronmanifold")
