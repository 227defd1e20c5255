"""Coded factors and wide tables on the command line, and the commands that it suggests."""

import shlex
import sys

import numpy as np
import pandas as pd
import pytest

import kronmanifold as km
from kronmanifold._cli.main import main
from kronmanifold._cli.wording import in_flags

QUICK = ["--no-diagnose", "--no-jackknife"]
RNG = np.random.default_rng(0)
WIDE = pd.DataFrame(RNG.normal(size=(30, 3)), columns=["m2", "m3", "m5"])
LONG = pd.DataFrame(
    {
        "id": np.repeat(np.arange(30), 3),
        "visit": ["v1", "v2", "v3"] * 30,
        "site": np.repeat(np.arange(30) % 3 + 1, 3),
        "y": RNG.normal(size=90),
    }
)
SCORES = RNG.integers(1, 6, size=(90, 3))
AS_WIDE = "--value m2 m3 m5"
AS_LONG = "--sample id --modes visit --value y"
SHAPES = {
    "wide": (WIDE, "", AS_WIDE),
    "wide, with groups": (WIDE.assign(arm=["a", "b"] * 15, sex=list("ffm") * 10), "", AS_WIDE),
    "wide, with names": (
        WIDE.assign(who=[f"p{i}" for i in range(30)]),
        "",
        f"--sample who {AS_WIDE}",
    ),
    "wide, numbered": (WIDE.assign(n=range(1, 31)), "", f"--sample n {AS_WIDE}"),
    "wide, with missing values": (WIDE.mask(np.eye(30, 3) > 0).assign(note=""), "", AS_WIDE),
    "wide, of scores": (pd.DataFrame(SCORES, columns=WIDE.columns), "", AS_WIDE),
    "wide, rounded": ((WIDE * 3).round(), "", AS_WIDE),
    "wide, one value named": (WIDE, "--value m2", AS_WIDE),
    "wide, hyphens": (WIDE.set_axis(["-1h", "0 h", "1h"], axis=1), "", "--value ' -1h' '0 h' 1h"),
    "long": (LONG, "", AS_LONG),
    "long, with dropout": (LONG[(LONG.id < 8) | (LONG.visit == "v1")], "", AS_LONG),
    "long, of scores": (LONG.assign(y=SCORES[:, 0]), "", AS_LONG),
    "long, with row numbers": (LONG.assign(n=range(90)), "", AS_LONG),
    "long, with an empty column": (LONG.assign(note=""), "", AS_LONG),
    "long, sample named": (LONG, "--sample ID", AS_LONG),
    "long, mode named": (LONG, "--modes visit", AS_LONG),
    "long, value named": (LONG, "--value y", AS_LONG),
    "long, merged": (
        pd.concat([LONG, LONG[:2]]).drop(columns="site"),
        "--duplicates mean",
        f"{AS_LONG} --duplicates mean",
    ),
}


@pytest.fixture(autouse=True)
def without_figures(monkeypatch):
    monkeypatch.setitem(sys.modules, "kronmanifold.plot", None)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_suggested_command_works(shape, capsys):
    table, given, expected = SHAPES[shape]
    table.to_csv("my table.csv", index=False)
    assert main(["fit", "my table.csv", *given.split()]) == 2
    suggestion = capsys.readouterr().err.splitlines()[-1].strip()
    assert suggestion == f"kronmanifold fit 'my table.csv' {expected}"
    assert main([*shlex.split(suggestion)[1:], *QUICK]) == 0


@pytest.mark.parametrize("table", [LONG[["visit", "y"]], pd.concat([LONG, LONG[:2]])])
def test_no_command_is_suggested_where_none_would_work(table, capsys):
    table.to_csv("table.csv", index=False)
    assert main(["fit", "table.csv"]) == 2
    assert "kronmanifold fit" not in capsys.readouterr().err


def test_each_level_of_a_factor_counts_against_the_observations(capsys):
    LONG.assign(site=LONG.id % 28).to_csv("table.csv", index=False)
    flags = [*AS_LONG.split(), "--design", "site", "--categorical", "site", "--no-averages"]
    assert main(["fit", "table.csv", *flags, "--structure", "visit=identity"]) == 0
    assert "too few observations for --diagnose" in capsys.readouterr().out


def test_categorical_gives_each_site_its_own_mean():
    LONG.to_csv("table.csv", index=False)
    flags = [*AS_LONG.split(), "--design", "site", "--categorical", "site", *QUICK]
    assert main(["fit", "table.csv", *flags]) == 0
    means = LONG.groupby(["site", "visit"]).y.mean()
    effect = km.load("table-fit/posterior.npz").coefficients.sel(coefficient="site[3]")
    np.testing.assert_allclose(effect, means[3] - means[1])


def test_the_option_becomes_the_flag():
    assert in_flags("Pass categorical='my site'.") == "Pass --categorical 'my site'."
    assert in_flags("Pass categorical=['a', 'b'].") == "Pass --categorical a b."
    assert in_flags("rank={'a b': 3} or center=False.") == "--rank 'a b=3' or --no-center."
    assert in_flags("levels={'my t': {label: position}}.") == "--levels MODE=A=0,B=2,C=8."
    assert in_flags("Name it in categorical=.") == "Name it in --categorical."
