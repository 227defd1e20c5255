import json
import shlex
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.stats.multitest import multipletests

import kronmanifold as km
from kronmanifold._cli.main import main
from tests.support import ar_factors, data_file, draw, labelled, simulate

ROLES = ["--sample", "day", "--modes", "site", "hour", "--value", "value"]


@pytest.fixture(autouse=True)
def table(_seeded_in_a_scratch_folder):
    labelled(simulate((3, 2), 20)).to_dataframe("value").to_csv("table.csv")


@pytest.fixture
def without_figures(monkeypatch):
    monkeypatch.setitem(sys.modules, "kronmanifold.plot", None)


def test_demo_prints_the_estimate_beside_the_truth(capsys):
    assert main(["demo"]) == 0
    assert "truth   estimate" in capsys.readouterr().out.splitlines()[1]


def test_the_trade_data_in_one_command(capsys, without_figures):
    file = str(data_file("comtrade.RData"))
    roles = "--sample 3 --modes exporter importer good"
    assert main(["fit", file, *roles.split(), "--no-diagnose"]) == 0
    printed = capsys.readouterr()
    assert "3.74 1.30 1.19" in printed.out
    assert 'pip install "kronmanifold[plot]"' in printed.err
    assert len(pd.read_csv("comtrade-fit/0-exporter-correlation.csv")) == 435


def test_the_suggested_call_on_gapminder_writes_what_the_library_gives(capsys, without_figures):
    file = data_file("gapminder.tsv")
    assert main(["fit", str(file)]) == 2
    suggestion = shlex.split(capsys.readouterr().err.splitlines()[-1])
    assert (
        shlex.join(suggestion[3:]) == "--sample country --modes year --value lifeExp pop gdpPercap"
    )
    flags = "--family mean-field --no-diagnose --out a/b --json"
    assert main([*suggestion[1:], *flags.split()]) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["dims"] == [12, 3] and report["converged"]
    assert sorted(report["files"]) == sorted(map(str, Path("a/b").glob("[!.]*")))
    row = pd.read_csv("a/b/1-variable-correlation.csv").iloc[1]
    upper = km.load("a/b/posterior.npz").correlation_interval("variable")[1]
    assert row["upper"] == pytest.approx(float(upper.loc[row["first"], row["second"]]))


def test_labels_stay_text_in_every_output(tmp_path):
    data = labelled(simulate((4, 2), 20)).rename(site="../$\\up$")
    data["../$\\up$"] = ["=1+1", "@SUM(A1)", "$\\broken{$", "-2+3"]
    data["hour"] = [-6, 6]
    data.to_dataframe("value").to_csv("odd.csv")
    assert main(["fit", "odd.csv", *ROLES, "--modes", "../$\\up$", "hour", "--out", "out"]) == 0
    assert Path("out/0-up-eigenvectors.png").is_file() and Path("out/diagnosis.png").is_file()
    assert {path.name for path in tmp_path.iterdir()} == {"table.csv", "odd.csv", "out"}
    written = pd.read_csv("out/0-up-correlation.csv")
    assert {*written["first"], *written["second"]} == {"'=1+1", "'@SUM(A1)", "$\\broken{$", "'-2+3"}
    assert pd.read_csv("out/1-hour-correlation.csv")["first"].tolist() == [-6]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.csv", *ROLES], "no file at absent.csv"),
        (["table.csv", *ROLES, "--value", "rain"], "No column is named 'rain'"),
        (["table.csv", *ROLES, "--modes", "site"], "Duplicate keys"),
        (["table.csv", *ROLES, "--out", "table.csv"], "is a file"),
        (["table.csv", *ROLES, "--level", "95"], "--level"),
        (["table.csv", *ROLES, "--family", "best"], "invalid choice"),
        (["flat.npy"], "one mode"),
    ],
)
def test_a_mistake_gets_one_line_and_writes_nothing(arguments, message, capsys, tmp_path):
    np.save("flat.npy", np.eye(4))
    with pytest.raises(SystemExit) as stop:
        sys.exit(main(["fit", *arguments]))
    [line] = capsys.readouterr().err.splitlines()
    assert stop.value.code and message in line
    assert len(list(tmp_path.iterdir())) == 2


def test_a_missing_extra_names_its_install_command(capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    Path("table.xlsx").touch()
    assert main(["fit", "table.xlsx", *ROLES]) == 1
    assert 'pip install "kronmanifold[data]"' in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "text"), [(["--version"], km.__version__), (["fit", "--help"], "examples:")]
)
def test_version_and_help(arguments, text, capsys):
    with pytest.raises(SystemExit, match="0"):
        main(arguments)
    assert text in capsys.readouterr().out


def test_one_command_gives_the_trials_table_of_effects(capsys, without_figures):
    peer = json.loads(data_file("fev-mmrm.json").read_text())["ar1h"]
    roles = "--sample USUBJID --modes AVISIT --value FEV1 --design ARMCD FEV1_BL --no-diagnose"
    assert (
        main(["fit", str(data_file("fev.csv")), *roles.split(), "--structure", "AVISIT=ar1-h"]) == 0
    )
    table = pd.read_csv("fev-fit/coefficients.csv").query("coefficient == 'ARMCD[TRT]'")
    assert_allclose(table.estimate, peer["reml_effect"], atol=0.01)
    assert_allclose(table.standard_error, peer["jackknife_standard_error"], rtol=0.02)
    assert_allclose(table.p_fdr, multipletests(table.p_value, method="fdr_bh")[1])
    assert (
        len(pd.read_csv("fev-fit/parameters.csv")) == 5 and "ARMCD[TRT]" in capsys.readouterr().out
    )


def test_checks_run_by_default_and_flags_turn_them_off_or_select(capsys, without_figures):
    def report(*flags):
        assert main(["fit", "table.csv", *ROLES, "--json", *flags]) == 0
        return json.loads(capsys.readouterr().out)

    default = report()
    assert default["intervals"] == "jackknife" and 0 < default["diagnosis"]["tails_p"] <= 1
    cells, posterior = pd.read_csv("table-fit/cells.csv"), km.load("table-fit/posterior.npz")
    assert_allclose(cells["mean"], simulate((3, 2), 20).mean(axis=0).ravel())
    assert_allclose(cells.standard_deviation**2, posterior.covariance.diagonal())
    bare = report("--no-diagnose", "--no-jackknife", "--select", "--pool-mean", "hour")
    assert (bare["intervals"], bare["diagnosis"]) == ("model", None)
    assert [row["noise"] for row in bare["selection"]].count("none") == 6
    assert bare["family"] == bare["selection"][0]["family"]


def test_a_long_mode_is_shown_by_lag_and_slow_checks_are_left_out(capsys):
    noise = np.random.default_rng(0).normal(size=(20, 20_001, 2))
    np.save("long.npy", noise[:, 1:] + noise[:, :-1])
    assert (
        main(
            ["fit", "long.npy", "--modes", "time", "b", "--structure", "time=ar1", "--no-jackknife"]
        )
        == 0
    )
    assert "--diagnose was left out" in capsys.readouterr().out
    lags = pd.read_csv("long-fit/0-time-correlation.csv")
    assert_allclose(lags.correlation[:2], [0.5, 0.25], atol=0.01)
    assert Path("long-fit/0-time-correlation.png").exists()


@pytest.mark.parametrize(
    ("labels", "suggested", "stated"),
    [
        (["start", "half, or so", "end"], "--levels t=...,", 't=start,"half, or so",end'),
        ([202151, 202152, 202201], "t=202151=POSITION,", "t=202151=0,202152=1,202201=2"),
    ],
)
def test_an_unknown_order_is_refused_until_levels_states_it(
    labels, suggested, stated, capsys, monkeypatch
):
    monkeypatch.setitem(sys.modules, "kronmanifold.plot", None)
    Y = draw(ar_factors([3], 0.8), 300)
    table = pd.DataFrame({"id": np.repeat(range(300), 3), "t": labels * 300, "y": Y.ravel()})
    table.to_csv("long.csv", index=False)
    command = [
        "fit",
        "long.csv",
        "--sample",
        "id",
        "--modes",
        "t",
        "--value",
        "y",
        "--structure",
        "t=ar1",
        "--no-diagnose",
    ]
    assert main(command) == 1
    message = capsys.readouterr().err
    assert suggested in message and "--levels" in message and "DataArray" not in message
    assert main([*command, "--levels", stated]) == 0
    correlation = km.load("long-fit/posterior.npz").parameters("t")["correlation"]
    assert correlation.value == pytest.approx(0.8, abs=0.04)
