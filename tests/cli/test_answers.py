"""Formulas and clusters on the command line, and the tables with which its output opens."""

import json
import re
import sys
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import kronmanifold as km
from kronmanifold._cli.main import main

ROLES = ["--sample", "id", "--modes", "visit", "--value", "y"]
COMMAND = ["fit", "t.csv", "--no-diagnose", "--out", "out"]


@pytest.fixture
def table(monkeypatch):
    monkeypatch.setitem(sys.modules, "kronmanifold.plot", None)
    rng = np.random.default_rng(0)
    index = pd.MultiIndex.from_product([range(36), ["v1", "v2", "v3"]], names=["id", "visit"])
    table = pd.DataFrame(rng.normal(size=(108, 2)), index, ["y", "dose"]).reset_index()
    table["arm"] = np.where(table.id < 18, "a", "b")
    table["sex"] = np.where(table.id % 2, "f", "m")
    table["family"] = table.id // 3
    table.to_csv("t.csv", index=False)
    return table


def headings(tag):
    return [element.text for element in ElementTree.parse("out/report.html").iter(tag)]


@pytest.mark.parametrize(
    ("flags", "model"),
    [
        (["--formula", "sex + center(dose) + arm * visit"], "formula"),
        (["--design", "arm"], "design"),
    ],
)
def test_the_output_opens_with_the_librarys_tables(flags, model, table, capsys):
    assert main([*COMMAND, *ROLES, *flags]) == 0
    data = km.read(table, sample="id", modes="visit", value="y", covariates=["arm", "sex", "dose"])
    posterior = km.fit(data, **{model: flags[1]})
    numbers = ["estimate", "standard_error", "lower", "upper", "df"]
    means = pd.read_csv("out/means-0-arm.csv").set_index(["visit", "arm"])
    pd.testing.assert_frame_equal(
        means, posterior.marginal_means("arm", "visit").to_dataframe()[numbers]
    )
    differences = pd.read_csv("out/differences-0-arm.csv")
    assert differences.visit.tolist() == ["(average)", "v1", "v2", "v3"]
    expected = pd.concat(posterior.differences("arm", by).to_dataframe() for by in (None, "visit"))
    assert_allclose(differences[expected.columns], expected)
    assert_allclose(pd.read_csv("out/term-tests.csv", index_col="term"), posterior.term_tests())

    titles = ["Marginal means of arm", "Differences of arm from a", "Tests of the terms"]
    assert headings("h3")[:3] == titles
    assert [part.split("\n")[0] for part in capsys.readouterr().out.split("\n\n")[:3]] == titles


def test_a_formula_with_no_factor_opens_with_its_coefficients(table, capsys):
    assert main([*COMMAND, *ROLES, "--formula", "dose", "--json"]) == 0
    answers = json.loads(capsys.readouterr().out)["answers"]
    assert [row["coefficient"] for row in answers["coefficients"]] == ["intercept", "dose"]
    assert headings("h3")[:2] == ["Coefficients", "Tests of the terms"]


@pytest.mark.parametrize(
    ("flags", "tables"),
    [(["--formula", "dose"], 1), (["--formula", "arm * visit"], 0), (["--design", "arm"], 0)],
)
def test_the_summary_does_not_repeat_the_answer(flags, tables, table, capsys):
    assert main([*COMMAND, *ROLES, *flags]) == 0
    printed = capsys.readouterr().out
    assert len(re.findall(r"^ *coefficient ", printed, re.MULTILINE)) == tables
    assert printed.count("Standard errors:") == 1 and "effects' errors" not in printed
    assert "strongest correlation" in printed and "joint family" in printed


@pytest.mark.parametrize(
    ("flags", "first"),
    [(["--design", "family"], "coefficient"), (["--groups", "arm"], "Covariance")],
)
def test_what_was_asked_for_comes_before_the_summary(flags, first, table, capsys):
    assert main([*COMMAND, *ROLES, *flags]) == 0
    assert capsys.readouterr().out.split()[0] == first


def test_the_candidates_of_select_stay_in_their_file(table, capsys):
    assert main([*COMMAND, *ROLES, "--select", "--noise", "none", "--tails", "normal"]) == 0
    printed = capsys.readouterr().out
    assert printed.startswith("Posterior") and "selection.csv" in printed
    families = pd.read_csv("out/selection.csv").family
    assert [family in printed for family in families] == [True, False, False]


def test_a_next_command_is_shown_only_if_it_differs(table, capsys):
    def output(*flags):
        assert main([*COMMAND, *ROLES, "--diagnose", "--overwrite", *flags]) == 0
        return capsys.readouterr().out

    sound = output("--formula", "arm * visit")
    assert "No sign of a fault" in sound and "kronmanifold fit" not in sound
    table.loc[table.id == 7, "y"] *= 30
    table.to_csv("t.csv", index=False)
    [advice] = re.findall(r"kronmanifold fit \.\.\. (.*--tails t.*)", output())
    assert "kronmanifold fit" not in output(*advice.split())


def test_names_and_labels_stay_text(table):
    name = "=print(1)<b>"
    table = table.assign(**{name: table.arm.map({"a": "=1+1", "b": "@<i>"}), "df": table.visit})
    table.to_csv("t.csv", index=False)
    roles = ["--sample", "id", "--modes", "df", "--value", "y"]
    assert main([*COMMAND, *roles, "--formula", f"`{name}` * df"]) == 0
    means = pd.read_csv("out/means-0-print_1_b.csv")
    assert list(means)[:2] == ["mode_df", f"'{name}"]
    assert set(means.iloc[:, 1]) == {"'=1+1", "'@<i>"}
    assert f"'{name}" in pd.read_csv("out/term-tests.csv").term.tolist()
    assert f"Differences of {name} from =1+1" in headings("h3")
    assert not headings("b") and not headings("i")


@pytest.mark.parametrize(
    "flags", [["--cluster", "family"], ["--cluster", "3"], ["--sample", "family", "id"]]
)
def test_clusters_reach_the_standard_errors(flags, table):
    assert main([*COMMAND, *ROLES, "--formula", "arm", *flags]) == 0
    data = km.read(table, sample="id", modes="visit", value="y", covariates=["arm", "family"])
    expected = km.fit(data, formula="arm", cluster="family").differences("arm").to_dataframe()
    assert_allclose(pd.read_csv("out/differences-0-arm.csv")[expected.columns], expected)
    assert expected.df.item() < 12


def test_a_covariate_that_varies_is_no_design_and_no_group(table, capsys):
    assert main([*COMMAND, *ROLES, "--design", "dose"]) == 1
    assert "--formula" in capsys.readouterr().err
    assert main([*COMMAND, *ROLES, "--groups", "dose"]) == 1
    assert "one value for each observation" in capsys.readouterr().err


def test_the_page_leaves_out_a_table_with_no_number(table):
    table.assign(eye="left").to_csv("t.csv", index=False)
    assert main([*COMMAND, *ROLES, "--modes", "visit", "eye"]) == 0
    assert Path("out/1-eye-correlation.csv").exists()
    assert "visit: correlations" in headings("h3")
    assert "eye: correlations" not in headings("h3")
