"""The command never replaces a file that it did not just write."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import kronmanifold as km
from kronmanifold._cli.main import main

COMMAND = ["fit", "cells.csv", "--value", "a", "b", "--no-diagnose"]


@pytest.fixture(autouse=True)
def _table_and_no_figures(_seeded_in_a_scratch_folder, monkeypatch):
    monkeypatch.setitem(sys.modules, "kronmanifold.plot", None)
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(20, 2)), columns=["a", "b"])
    table.assign(arm=["x", "y"] * 10).to_csv("cells.csv", index=False)


def everything():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def test_a_second_run_takes_the_next_free_name(capsys):
    assert main([*COMMAND, "--design", "arm"]) == 0
    first = everything()
    assert main(COMMAND) == 0
    assert first.items() < everything().items()
    assert Path("cells-fit-2/report.html").is_file()
    assert "to cells-fit-2" in capsys.readouterr().out


@pytest.mark.parametrize("flags", [[], ["--overwrite"]])
def test_a_folder_with_other_files_is_refused_before_the_fit(flags, monkeypatch, capsys):
    before = everything()
    monkeypatch.setattr(km, "fit", None)
    assert main([*COMMAND, "--out", ".", *flags]) == 1
    assert "a new folder" in capsys.readouterr().err
    assert everything() == before


def test_overwrite_replaces_all_of_an_earlier_run_and_nothing_else(capsys):
    Path("out").mkdir()
    assert main([*COMMAND, "--design", "arm", "--out", "out"]) == 0
    assert main([*COMMAND, "--out", "out"]) == 1
    assert main([*COMMAND, "--out", "out", "--overwrite"]) == 0
    assert Path("out/cells.csv").is_file() and not Path("out/coefficients.csv").exists()

    own_result = ["fit", "out/cells.csv", "--value", "mean", "standard_deviation"]
    assert main([*own_result, "--out", "out", "--overwrite"]) == 1
    Path("out/notes.txt").write_text("mine")
    before = everything()
    assert main([*COMMAND, "--out", "out", "--overwrite"]) == 1
    assert everything() == before and "notes.txt" in capsys.readouterr().err


def test_a_run_that_fails_as_it_writes_leaves_the_earlier_one_whole(monkeypatch):
    assert main([*COMMAND, "--out", "out"]) == 0
    before = everything()

    def fail(table, path, **options):
        path.write_text("half")
        raise OSError("The disk is full.")

    monkeypatch.setattr(pd.DataFrame, "to_csv", fail)
    assert main([*COMMAND, "--out", "out", "--overwrite"]) == 1
    assert everything() == before and len(list(Path().iterdir())) == 2


def test_a_result_that_was_edited_is_not_overwritten():
    assert main([*COMMAND, "--out", "out"]) == 0
    Path("out/cells.csv").write_text("my own notes")
    assert main([*COMMAND, "--out", "out", "--overwrite"]) == 1
    assert Path("out/cells.csv").read_text() == "my own notes"


def test_results_are_kept_if_their_folder_is_taken_during_the_fit(monkeypatch, capsys):
    def fit_beside_another_run(data, **options):
        Path("out").mkdir()
        Path("out/cells.csv").write_text("another run's")
        return fit(data, **options)

    fit = km.fit
    monkeypatch.setattr(km, "fit", fit_beside_another_run)
    assert main([*COMMAND, "--out", "out"]) == 1
    kept = Path(capsys.readouterr().err.split("results are in ")[1].removesuffix(".\n"))
    assert (kept / "posterior.npz").is_file()
    assert Path("out/cells.csv").read_text() == "another run's"
