"""The command's arguments, its demonstration, and the turning of errors into one line."""

import argparse
import os
import shlex
import sys
import textwrap
from collections.abc import Sequence
from typing import NoReturn

import numpy as np
from scipy.linalg import toeplitz

import kronmanifold as km
from kronmanifold._data.request import DUPLICATES, IncompleteRequestError
from kronmanifold._model.noise import NO_NOISE, NOISES
from kronmanifold._results.summary import table
from kronmanifold._text import WIDTH

from .wording import STRUCTURES, one_line

_DEMO_OBSERVATIONS = 50
_DEMO_CORRELATIONS = {5: 0.8, 6: -0.5, 4: 0.3, 3: 0.6}  # of neighbouring levels, by the mode's size
_INTERRUPTED = 130  # The status that shells give to a command stopped by Ctrl-C.
_EXAMPLES = """examples:
  kronmanifold fit trial.csv      # lists the columns, and suggests the options
  kronmanifold fit trial.csv --sample id --modes week --value sleep mood
  kronmanifold fit trial.csv --sample id --modes week --value sleep --formula "arm * C(week)"
  kronmanifold fit eeg.csv --sample person trial --modes channel time --value voltage
  kronmanifold fit wide.csv --value week1 week2 week3 --design site --categorical site
  kronmanifold fit eeg.mat --sample 2 --modes channel time --structure time=ar1
"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see --help)\n")


def tails(text: str) -> str | float:
    """The value of `--tails`. argparse quotes this function's name if the value is invalid."""
    return text if text in ("normal", "t") else float(text)


def _add_reading_options(command: argparse.ArgumentParser) -> None:
    """The options that say what the file holds."""
    add = command.add_argument_group("what to read").add_argument
    add(
        "--sample",
        nargs="+",
        metavar="NAME",
        help="the columns, dimension or axis number that tell observations apart; without it "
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
    add("--covariates", nargs="+", metavar="NAME", help="further columns to read")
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
    add("--structure", nargs="+", action="extend", metavar="MODE=NAME", help=STRUCTURES)
    add(
        "--noise",
        choices=[NO_NOISE, *NOISES],
        help="noise that is added to the signal: of one variance, of one that varies by level, or "
        "correlated (default: none, unless --select finds some)",
    )
    add(
        "--formula",
        metavar="TERMS",
        help="the mean as in R, such as 'baseline + arm * visit', over columns and modes",
    )
    add(
        "--design",
        nargs="+",
        metavar="NAME",
        help="the covariates on which each cell's mean depends",
    )
    add(
        "--cluster",
        metavar="NAME",
        help="the column of the independent units, or the length of a run of observations "
        "(default: the first of several --sample columns)",
    )
    add("--pool-mean", nargs="+", metavar="MODE", help="modes along which the mean is constant")
    add("--tails", type=tails, help="normal (the default), t, or the degrees of freedom")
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
    """The parser of both commands."""
    parser = _Parser(
        prog="kronmanifold", description="Covariances of multiway data, with their uncertainty."
    )
    parser.add_argument("--version", action="version", version=f"kronmanifold {km.__version__}")
    commands = parser.add_subparsers(title="commands", dest="command")

    about = "simulate arrays, fit them, and print the estimate beside the truth"
    commands.add_parser("demo", help=about, description=about.capitalize() + ".")

    command = commands.add_parser(
        "fit",
        help="fit a file, and write the posterior, correlations and figures",
        description="Fit a file and print a summary. Write the posterior and, for each mode,\n"
        "a CSV of its correlations with their intervals, and figures. report.html shows them all.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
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


def _demo() -> None:
    """Fit simulated arrays, and print some correlations beside the true ones."""
    factors = [toeplitz(rho ** np.arange(size)) for size, rho in _DEMO_CORRELATIONS.items()]
    truth = km.KroneckerMatrix(factors)
    data = km.TensorNormal(truth).rvs(_DEMO_OBSERVATIONS, rng=0)
    posterior = km.fit(data, family="mean-field")
    rows = [["mode", "levels", "truth", "estimate", "95% interval"]]
    for mode, factor in enumerate(factors):
        estimate = posterior.correlation(mode)
        lower, upper = posterior.correlation_interval(mode)
        for pair in (0, 1), (0, 2):
            correlations = [f"{factor[pair]:+.3f}", f"{estimate[pair]:+.3f}"]
            interval = f"{lower[pair]:+.3f} to {upper[pair]:+.3f}"
            rows.append([str(mode), str(pair), *correlations, interval])
    print(f"Correlations from {_DEMO_OBSERVATIONS} simulated arrays of shape {truth.dims}")
    print(table(rows))
    total = posterior.covariance.trace()
    print(f"\nTotal variance: truth {truth.trace():.1f}, estimate {total:.1f}")


def _as_word(value: object) -> str:
    """An option's value. One that starts with a hyphen passes for a flag, unless it has a space."""
    word = str(value)
    return f" {word}" if word.startswith("-") and not word[1:].isdecimal() else word


def _guidance(options: argparse.Namespace, error: IncompleteRequestError) -> str:
    """A list of the file's contents, and the user's command with the roles that were guessed."""
    lines = [textwrap.fill(f"kronmanifold: {error.need}", WIDTH), f"{options.file} holds:"]
    lines += [f"  {item}" for item in error.contents]
    if error.guess is None:
        return "\n".join([*lines, "Name them with --sample NAME --modes NAME... --value NAME..."])

    words = ["kronmanifold", "fit", options.file]
    defaults = vars(_parser().parse_args(["fit", "--", options.file]))
    for name, value in (vars(options) | error.guess.roles).items():
        flag = name.replace("_", "-")
        if value in (defaults[name], []):
            continue
        if isinstance(value, bool):
            words.append(f"--{flag}" if value else f"--no-{flag}")
        else:
            words += [f"--{flag}", *map(_as_word, value if isinstance(value, list) else [value])]
    return "\n".join([*lines, "Check the roles, then try:", f"  {shlex.join(words)}"])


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
        if options.command == "demo":
            _demo()
        else:
            from .fit import run

            run(options)
        sys.stdout.flush()
    except IncompleteRequestError as error:
        print(_guidance(options, error), file=sys.stderr)
        return 2
    except BrokenPipeError:
        # The reader has left, and Python would fail again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (ValueError, TypeError, OSError, ImportError, MemoryError) as error:
        cause = one_line(str(error)) or type(error).__name__
        print(f"kronmanifold: error: {cause}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return _INTERRUPTED
    return 0
