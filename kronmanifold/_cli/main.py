"""The command's arguments, and the turning of errors into one line."""

import argparse
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

from kronmanifold import __version__
from kronmanifold._data.read import DUPLICATES
from kronmanifold._data.request import IncompleteRequestError
from kronmanifold._model.noise import NO_NOISE, NOISES

from . import demo, fit, model
from .wording import guidance, one_line

_INTERRUPTED = 130  # The status that shells give to a command stopped by Ctrl-C.
_EXAMPLES = """examples:
  kronmanifold fit gapminder.tsv --sample country --modes year --value lifeExp pop gdpPercap
  kronmanifold fit comtrade.RData --sample 3 --modes exporter importer commodity
  kronmanifold fit fev.csv --sample USUBJID --modes AVISIT --value FEV1 --design ARMCD FEV1_BL
  kronmanifold fit wide.csv --value week1 week2 week3 --design site --categorical site
  kronmanifold fit table.csv      (lists the columns, and suggests the options)
"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see --help)\n")


def _add_reading_options(command: argparse.ArgumentParser) -> None:
    """The options that say what the file holds."""
    add = command.add_argument_group("what to read").add_argument
    add(
        "--sample",
        metavar="NAME",
        help="the column, dimension or axis number that tells observations apart; without it "
        "and --modes, each row of a table is one",
    )
    add(
        "--modes",
        nargs="+",
        metavar="NAME",
        help="the columns or dimensions that make the modes, or names for unnamed dimensions",
    )
    add(
        "--value",
        nargs="+",
        metavar="NAME",
        help="the column or array of values; several become one more mode",
    )
    add(
        "--decimal",
        choices=[".", ","],
        metavar="MARK",
        help="'.' or ',', if the numbers do not show which",
    )
    add(
        "--levels",
        nargs="+",
        action="extend",
        metavar="MODE=A,B,C",
        help="a mode's labels in their order or, as MODE=A=0,B=2,C=8, with their positions",
    )
    add("--name", help="the array or table to read, such as EEG.data, if several fit")
    add("--covariates", nargs="+", metavar="NAME", help="columns with one value per observation")
    add(
        "--categorical",
        nargs="+",
        action="extend",
        metavar="NAME",
        help="covariates whose numbers are codes, to be read as factors",
    )
    add(
        "--duplicates",
        choices=DUPLICATES,
        default="error",
        help="what to do with rows that share their keys (default: error)",
    )
    add("--sheet", metavar="NAME", help="the sheet of a workbook, if several have the columns")


def _add_fitting_options(command: argparse.ArgumentParser) -> None:
    """The options that say which model is fitted."""
    add = command.add_argument_group("how to fit").add_argument
    add(
        "--family",
        choices=["joint", "mean-field", "exact"],
        help="mean-field assumes separability, and suits few observations; exact is for "
        "prediction (default: joint)",
    )
    add("--structure", nargs="+", action="extend", metavar="MODE=NAME", help=model.STRUCTURE_HELP)
    add(
        "--noise",
        choices=[NO_NOISE, *NOISES],
        help="noise that is added to the signal: of one variance, of one that varies by level, or "
        "correlated (default: none, unless --select finds some)",
    )
    add(
        "--design",
        nargs="+",
        metavar="NAME",
        help="the covariates on which each cell's mean depends",
    )
    add("--pool-mean", nargs="+", metavar="MODE", help="modes along which the mean is constant")
    add("--tails", type=model.tails, help="normal (the default), t, or the degrees of freedom")
    add(
        "--select",
        action="store_true",
        help="cross-validate the families, tails and noise that are not given, with and without "
        "any structure, and fit the best",
    )
    add("--rank", nargs="+", metavar="MODE=RANK", help="a mode's rank, where noise hides it")
    add("--tol", type=float, help="the residual at which a fit has converged (default: 1e-8)")
    add("--max-iterations", type=int, default=1000, metavar="N", help="(default: 1000)")
    add("--no-center", action="store_true", help="take every cell's mean to be zero")
    add(
        "--level", type=float, default=0.95, help="the probability of each interval (default: 0.95)"
    )


def _add_checking_options(command: argparse.ArgumentParser) -> None:
    """The options that say how the fit is checked."""
    title = "how to check (by default, each runs if it takes seconds)"
    add = command.add_argument_group(title).add_argument
    add("--diagnose", action=argparse.BooleanOptionalAction, help="test the model's assumptions")
    add(
        "--jackknife",
        action=argparse.BooleanOptionalAction,
        help="the jackknife's intervals (the default), or the model's",
    )
    add("--intervals", choices=["model", "jackknife"], help="the same choice, by name")
    add("--seed", type=int, default=0, help="of the simulations, folds and shuffles (default: 0)")


def _add_questions(command: argparse.ArgumentParser) -> None:
    """The options that ask for more than the fit."""
    add = command.add_argument_group("what else to find").add_argument
    add(
        "--averages",
        action=argparse.BooleanOptionalAction,
        help="average each effect of --design over each mode, with joint tests (default: if it "
        "takes seconds)",
    )
    add("--groups", metavar="COLUMN", help="test whether this column's groups differ in covariance")


def _add_writing_options(command: argparse.ArgumentParser) -> None:
    """The options that say where the results go."""
    add = command.add_argument_group("what to write").add_argument
    add(
        "--out",
        metavar="DIR",
        help="a new or empty folder for the results (default: FILE's name with -fit, here, and a "
        "number if that is taken)",
    )
    add("--overwrite", action="store_true", help="replace an earlier run's results in the folder")
    add("--json", action="store_true", help="print the summary as JSON")


def _parser() -> argparse.ArgumentParser:
    """The parser of both commands. Each sets `run` to the function that carries it out."""
    parser = _Parser(
        prog="kronmanifold", description="Covariances of multiway data, with their uncertainty."
    )
    parser.add_argument("--version", action="version", version=f"kronmanifold {__version__}")
    commands = parser.add_subparsers(title="commands", dest="command")

    about = "simulate arrays, fit them, and print the estimate beside the truth"
    command = commands.add_parser("demo", help=about, description=about.capitalize() + ".")
    command.set_defaults(run=lambda options: demo.run())

    command = commands.add_parser(
        "fit",
        help="fit a file, and write the posterior, correlations and figures",
        description="Fit a file and print a summary. Write the posterior and, for each mode,\n"
        "a CSV of its correlations with their intervals, and figures. report.html shows them all.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    command.set_defaults(run=fit.run)
    command.add_argument(
        "file",
        metavar="FILE",
        help="a table (.csv .csv.gz .tsv .xlsx .parquet .dta .sav .sas7bdat), or a file that holds "
        "a table or an array (.npy .npz .RData .rds .mat .nc .h5)",
    )
    _add_reading_options(command)
    _add_fitting_options(command)
    _add_checking_options(command)
    _add_questions(command)
    _add_writing_options(command)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0 for success, 1 for an error, and 2 for an incomplete call."""
    parser = _parser()
    options = parser.parse_args(arguments)
    if options.command is None:
        parser.print_help()
        return 2
    if hasattr(sys.stdout, "reconfigure"):
        # A label must not crash a terminal that lacks its script.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        options.run(options)
        sys.stdout.flush()
    except IncompleteRequestError as error:
        print(guidance(options, error), file=sys.stderr)
        return 2
    except BrokenPipeError:
        # The reader has left, and Python would fail again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (ValueError, TypeError, OSError, ImportError, MemoryError) as error:
        print(
            f"kronmanifold: error: {one_line(str(error)) or type(error).__name__}",
            file=sys.stderr,
        )
        return 1
    except KeyboardInterrupt:
        return _INTERRUPTED
    return 0
