"""Averages, joint tests, partial correlations and groups on the command line."""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from numpy.testing import assert_allclose

import kronmanifold as km
from kronmanifold._cli import fit, tables
from kronmanifold._cli.main import main
from tests.support import data_file

QUICK = ["--no-diagnose", "--no-jackknife", "--out", "out"]
COMMAND = ["fit", "t.csv", "--sample", "id", "--modes", "visit", "part", "--value", "y", *QUICK]
TREATED = np.arange(40) >= 20


@pytest.fixture
def data():
    values = np.random.default_rng(0).normal(size=(40, 3, 4))
    values[TREATED, 1] += 2 * values[TREATED, 0]
    coords = {
        "visit": ["v1", "v2", "v3"],
        "part": ["<i>", "b&", "c", "d"],
        "arm": ("id", np.where(TREATED, "b", "a")),
        "site": ("id", ["x"] * 39 + ["y"]),
    }
    array = xr.DataArray(values, coords, ["id", "visit", "part"])
    array.to_dataframe("y").to_csv("t.csv")
    return array


@pytest.fixture
def without_figures(monkeypatch):
    monkeypatch.setitem(sys.modules, "kronmanifold.plot", None)


@pytest.mark.parametrize(("over", "other"), [("visit", "part"), ("part", "visit")])
def test_an_average_is_the_regression_of_the_averaged_outcome(over, other, data, without_figures):
    assert main([*COMMAND, "--design", "arm"]) == 0
    table = pd.read_csv("out/averages.csv")
    rows = table[(table.coefficient == "arm[b]") & (table.averaged_over == over)].set_index(other)
    assert rows[over].isna().all() and len(rows) == data.sizes[other]
    for label, row in rows.iterrows():
        outcome = data.mean(over).sel({other: label}).values
        peer = sm.OLS(outcome, sm.add_constant(TREATED * 1.0)).fit(cov_type="HC3")
        assert_allclose([row.estimate, row.standard_error], [peer.params[1], peer.bse[1]])
    tests = pd.read_csv("out/joint-tests.csv").set_index(["coefficient", "averaged_over"])
    effect = km.fit(data, design="arm").contrast("arm[b]", cells={over: "mean"}, data=data)
    assert tests.p_value["arm[b]", over] == pytest.approx(effect.joint_p_value)


def test_the_trials_average_and_joint_test_agree_with_mmrm(capsys, without_figures):
    roles = "--sample USUBJID --modes AVISIT --value FEV1 --design ARMCD FEV1_BL"
    peer = json.loads(data_file("fev-mmrm.json").read_text())["us"]
    assert main(["fit", str(data_file("fev.csv")), *roles.split(), *QUICK]) == 0
    average = pd.read_csv("out/averages.csv").set_index("coefficient").loc["ARMCD[TRT]"]
    assert average.estimate == pytest.approx(np.mean(peer["reml_effect"]), abs=0.01)
    test = pd.read_csv("out/joint-tests.csv").set_index("coefficient").loc["ARMCD[TRT]"]
    assert pytest.approx(11.9, rel=0.05) == test.F  # mmrm 0.3.18
    printed = capsys.readouterr().out
    assert printed.count(f" {average.estimate:.4g} ") == 1
    assert printed.count("average over AVISIT") == 1  # The baseline's is in no table.
    assert f"F = {test.F:.4g} on 4" in printed


def test_a_joint_test_that_cannot_be_made_says_why(data, capsys, without_figures):
    data[15:25].to_dataframe("y").to_csv("t.csv")
    assert main([*COMMAND, "--design", "arm", "--json"]) == 0
    test = json.loads(capsys.readouterr().out)["joint_tests"][0]
    assert test["p_value"] is None and "12 entries are too many" in test["note"]


def test_a_mode_with_a_columns_name_gets_its_own_heading(data, without_figures):
    data.rename(visit="method", part="mean").to_dataframe("y").to_csv("t.csv")
    roles = "--sample id --modes method mean --value y --design arm"
    assert main(["fit", "t.csv", *roles.split(), *QUICK]) == 0
    for name in "averages", "coefficients":
        table = pd.read_csv(f"out/{name}.csv")
        assert set(table.method) == {"HC3"} and set(table.mode_method.dropna()) == {
            "v1",
            "v2",
            "v3",
        }
    assert list(pd.read_csv("out/cells.csv"))[:3] == ["method", "mode_mean", "mean"]


def test_slow_averages_wait_for_their_flag(data, capsys, monkeypatch, without_figures):
    monkeypatch.setattr(fit, "_MOST_SECONDS", 0)
    assert main([*COMMAND, "--design", "arm"]) == 0
    assert "--averages was left out" in capsys.readouterr().out
    assert not Path("out/averages.csv").exists()
    assert main([*COMMAND, "--design", "arm", "--averages", "--overwrite"]) == 0
    assert Path("out/averages.csv").exists()


def test_partial_correlations_invert_the_plain_ones(data, without_figures):
    assert main([*COMMAND, "--level", "0.8"]) == 0
    posterior = km.load("out/posterior.npz")
    precision = np.linalg.inv(posterior.correlation("part").values)
    partial = -precision / np.sqrt(np.outer(precision.diagonal(), precision.diagonal()))
    pairs = np.triu_indices(4, 1)
    table = pd.read_csv("out/1-part-partial-correlation.csv")
    assert_allclose(table.partial_correlation, partial[pairs])
    lower, _ = posterior.correlation_interval("part", level=0.8, partial=True)
    assert_allclose(table.lower, lower.values[pairs])


def test_a_mode_with_a_relation_has_no_partial_correlations(data, capsys, without_figures):
    (data - data.mean("part")).to_dataframe("y").to_csv("t.csv")
    assert main(COMMAND) == 0
    assert "mode 'part' obey a relation" in capsys.readouterr().out
    written = [path.name for path in Path("out").glob("*partial*")]
    assert written == ["0-visit-partial-correlation.csv"]


def test_groups_get_a_verdict_tables_and_a_figure(data, capsys):
    assert main([*COMMAND, "--groups", "arm", "--design", "arm", "--seed", "3"]) == 0
    found = km.compare_groups(data, "arm", rng=3)
    assert str(found) in capsys.readouterr().out
    assert_allclose(pd.read_csv("out/groups.csv").p_value, found.tests().p_value)
    first = pd.read_csv("out/0-visit-groups.csv").iloc[0]
    assert (first.level, first.other_level) == ("v1", "v2") and first.p_value < 0.05
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert "the groups DIFFER" in page and "groups.pdf" in page and "<i>" not in page


def test_groups_may_be_a_column_of_the_design_in_another_case(data, capsys, without_figures):
    assert main([*COMMAND, "--design", "arm", "--groups", "ARM", "--no-averages"]) == 0
    assert str(km.compare_groups(data, "arm", rng=0)) in capsys.readouterr().out


def test_groups_that_are_refused_lose_nothing_else(data, capsys, without_figures):
    assert main([*COMMAND, "--groups", "site", "--json"]) == 0
    printed = capsys.readouterr()
    assert "Left out --groups" in printed.err and json.loads(printed.out)["groups"] is None
    assert "Left out --groups" in Path("out/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("owner", "name", "named", "lost"),
    [
        (km, "compare_groups", "--groups", "groups"),
        (tables, "intervals", "1-part-partial-correlation.csv", "partial"),
        (fit, "contrasts", "the averages over part", "averages"),
    ],
)
def test_a_failure_is_named(owner, name, named, lost, data, capsys, monkeypatch, without_figures):
    def fail(*arguments, **options):
        if name == "intervals" and not arguments[-1]:  # Only partial correlations fail.
            return working(*arguments)
        raise ZeroDivisionError("by zero")

    working = getattr(owner, name)
    monkeypatch.setattr(owner, name, fail)
    assert main([*COMMAND, "--groups", "arm", "--design", "arm"]) == 0
    assert f"Left out {named}, which failed. ZeroDivisionError" in capsys.readouterr().err
    written = " ".join(path.name for path in Path("out").iterdir())
    for part in ("posterior", "coefficients", "report", "groups", "partial", "averages"):
        assert (part in written) == (part != lost)
