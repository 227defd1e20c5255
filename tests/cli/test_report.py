"""The page that the command writes."""

import base64
import json
import sys
from pathlib import Path
from unittest.mock import Mock
from urllib.parse import unquote
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

from kronmanifold._cli.main import main
from kronmanifold._cli.wording import in_flags

QUICK = ["--no-diagnose", "--no-jackknife", "--out", "out"]
LABELS = ["<script>alert(1)</script>", '"><img src=x>', "R&D &amp; it's", "</pre></table><!--"]
MODE = '<b>"é"&'


def read_page():
    """The page is well-formed XML too, so a strict parser finds any stray markup."""
    return ElementTree.parse("out/report.html").getroot()


def write_long_table(levels, mode="visit", arms=("a", "b")):
    index = pd.MultiIndex.from_product([range(24), levels], names=["id", mode])
    table = pd.DataFrame({"y": np.random.default_rng(0).normal(size=len(index))}, index)
    table["arm"] = np.repeat(arms, len(index) // 2)
    table.to_csv("a&b.csv")
    return ["fit", "a&b.csv", "--sample", "id", "--modes", mode, "--value", "y", *QUICK]


def test_the_page_holds_everything_and_labels_stay_text():
    command = write_long_table(LABELS, MODE, LABELS[:2])
    assert main([*command, "--design", "arm", "--diagnose"]) == 0
    page = read_page()
    assert not {"script", "b", "link"} & {element.tag for element in page.iter()}
    assert set(LABELS) <= {cell.text for cell in page.iter("td")}
    assert MODE in {cell.text for cell in page.iter("th")}
    assert page.findtext("head/title") == "A fit of a&b.csv"
    assert "Does the model hold?" in {heading.text for heading in page.iter("h3")}

    sources = [element.get("src") for element in page.iter() if "src" in element.attrib]
    embedded = [base64.b64decode(text.removeprefix("data:image/png;base64,")) for text in sources]
    assert sorted(embedded) == sorted(path.read_bytes() for path in Path("out").glob("*.png"))
    assert f"{MODE}: correlation" in {image.get("alt") for image in page.iter("img")}
    links = {unquote(link.get("href")) for link in page.iter("a")}
    files = {path.name for path in Path("out").iterdir() if path.suffix in (".csv", ".pdf")}
    assert {link for link in links if not link.startswith("#")} == files


@pytest.mark.parametrize(("levels", "shown"), [(30, 30), (31, 12)])
def test_a_long_table_is_abridged_and_warnings_are_kept(levels, shown, monkeypatch):
    monkeypatch.setitem(sys.modules, "kronmanifold.plot", None)
    assert main(write_long_table(range(levels))) == 0
    page = read_page()
    [cells] = [table for table in page.iter("table") if "mean" in table.find("thead").itertext()]
    means = [float(row[1].text) for row in cells.find("tbody")]
    assert means == pytest.approx(pd.read_csv("out/cells.csv")["mean"][:shown], rel=1e-3)
    text = "".join(page.itertext())
    assert (f"of {levels} rows. cells.csv has all" in text) == (shown < levels)
    assert "No figures were drawn" in text


def test_an_abridged_table_shows_every_coefficient(monkeypatch):
    monkeypatch.setitem(sys.modules, "kronmanifold.plot", None)
    assert main([*write_long_table(range(16)), "--design", "arm"]) == 0
    [table] = [table for table in read_page().iter("table") if "p_fdr" in table.itertext()]
    assert [row[0].text for row in table.find("tbody")] == ["intercept"] * 4 + ["arm[b]"] * 4


def test_a_page_that_cannot_be_written_loses_nothing_else(capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "kronmanifold.plot", None)
    monkeypatch.setattr("kronmanifold._cli.report.as_page", Mock(side_effect=OSError("Full.")))
    assert main([*write_long_table(range(3)), "--json"]) == 0
    printed = capsys.readouterr()
    assert "Left out report.html" in printed.err
    names = {Path(file).name for file in json.loads(printed.out)["files"]}
    assert "cells.csv" in names and "report.html" not in names


def test_a_label_that_looks_like_an_argument_is_not_made_a_flag(capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "kronmanifold.plot", None)
    command = write_long_table(["km.select", "noise= high"], arms=["max_iterations", "rank= low"])
    assert main([*command, "--design", "arm", "--groups", "arm"]) == 0
    for text in capsys.readouterr().out, "".join(read_page().itertext()):
        assert "Covariance of max_iterations (n = 12), rank= low (n = 12)" in text
        assert "km.select / noise= high" in text
        assert "--rank" not in text and "--max-iterations" not in text


def test_a_quoted_label_stays_in_a_message():
    kept = "The mode's level 'max_iterations' is flat in cell (rank=-1). Raise"
    assert in_flags(f"{kept} max_iterations.") == f"{kept} --max-iterations."


def test_a_recommended_call_becomes_a_command():
    call = "km.fit(data, center=False, rank={}, formula='a * b', structure=structure, cluster=...)"
    flags = "--no-center --formula 'a * b' --structure ... --cluster ..."
    assert in_flags(f"next  {call}") == f"next  kronmanifold fit ... {flags}"
    assert in_flags("Pass cluster=1, or formula=.") == "Pass --cluster 1, or --formula."


def test_the_effects_have_no_columns_that_say_nothing(monkeypatch):
    monkeypatch.setitem(sys.modules, "kronmanifold.plot", None)
    assert main([*write_long_table(range(3)), "--design", "arm"]) == 0
    page = read_page()
    averages = next(head for head in page.iter("thead") if "averaged_over" in head.itertext())
    assert [cell.text for cell in averages.iter("th")][:3] == [
        "coefficient",
        "averaged_over",
        "estimate",
    ]
    assert "method" not in averages.itertext()
    assert "averages.csv. Standard errors: HC3." in "".join(page.itertext())
