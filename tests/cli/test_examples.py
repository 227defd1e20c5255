"""The examples of the command, in the manual and in `--help`."""

import doctest
import re
import shlex
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io

from kronmanifold._cli.main import main
from tests.support import simulate

PAGE = (Path(__file__).parents[2] / "docs" / "command-line.md").read_text("utf-8")
EXAMPLES = re.findall(r"```console\n\$ kronmanifold (.*?)\n(.*?)```", PAGE, re.DOTALL)


@pytest.fixture(autouse=True)
def trial(_seeded_in_a_scratch_folder):
    """The page's own code writes `trial.csv`."""
    names = {}
    for example in doctest.DocTestParser().get_examples(PAGE):
        exec(example.source, names)


def test_every_command_on_the_page_is_an_example():
    assert len(re.findall(r"^(\$ )?kronmanifold \w", PAGE, re.MULTILINE)) == len(EXAMPLES) > 0


@pytest.mark.parametrize(("command", "shown"), EXAMPLES, ids=[command for command, _ in EXAMPLES])
def test_the_page_shows_what_the_command_prints(command, shown, capsys):
    main(shlex.split(command))
    printed = capsys.readouterr()
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    output = printed.err + printed.out
    assert doctest.OutputChecker().check_output(shown, output, flags), output


def test_the_examples_in_the_help_run(capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "kronmanifold.plot", None)
    Y = simulate((3, 4), 30)
    scipy.io.savemat("eeg.mat", {"eeg": Y.transpose(1, 2, 0)})
    keys = {"person": range(10), "trial": range(3), "channel": range(3), "time": range(4)}
    index = pd.MultiIndex.from_product(keys.values(), names=keys)
    pd.DataFrame({"voltage": Y.ravel()}, index).to_csv("eeg.csv")
    wide = pd.DataFrame(Y[:, :, 0], columns=["week1", "week2", "week3"])
    wide.assign(site=np.arange(30) % 3).to_csv("wide.csv", index=False)

    with pytest.raises(SystemExit):
        main(["fit", "--help"])
    _, examples = capsys.readouterr().out.split("examples:\n")
    listing, *fits = (shlex.split(line, comments=True)[1:] for line in examples.splitlines())
    assert main(listing) == 2
    assert {main([*fit, "--no-diagnose"]) for fit in fits} == {0}
