"""`--noise`, and the noise that `--select` tries."""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import kronmanifold as km
from kronmanifold._cli.main import main
from tests.calibration.noise_checks import noisy, uneven_noise

QUICK = ["--no-jackknife", "--no-diagnose"]


@pytest.fixture
def report(capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "kronmanifold.plot", None)

    def run(Y, *flags):
        np.save("data.npy", Y)
        assert main(["fit", "data.npy", "--modes", "a", "b", "--json", *flags]) == 0
        return json.loads(capsys.readouterr().out)

    return run


def test_the_noises_variances_are_written_and_its_model_is_diagnosed(report):
    Y = uneven_noise(80, 0)
    found = report(Y, "--noise", "diagonal", "--no-jackknife", "--diagnose")
    assert found["noise"] == {"kind": "diagonal", "at_boundary": False}
    assert found["diagnosis"]["noise"] == "diagonal"
    posterior, table = km.fit(Y, noise="diagonal"), pd.read_csv("data-fit/noise.csv")
    assert_allclose(table.noise_variance, posterior.noise.diagonal(), rtol=1e-6)
    assert_allclose(table.signal_variance, posterior.signal.diagonal(), rtol=1e-6)
    total = pd.read_csv("data-fit/cells.csv").standard_deviation ** 2
    assert_allclose(table.noise_share, table.noise_variance / total)


def test_noise_at_its_boundary_is_zero(report):
    assert report(noisy(30, 0, 0), "--noise", "constant", *QUICK)["noise"]["at_boundary"]
    assert not pd.read_csv("data-fit/noise.csv").noise_variance.any()


def test_select_tries_noise_unless_it_is_given(report):
    flags = ["--select", "--tails", "normal", *QUICK]
    tried = report(noisy(80, 0), *flags)
    assert tried["noise"]["kind"] == tried["selection"][0]["noise"] == "constant"
    assert len(tried["selection"]) == 3 + 2 * 2
    given = report(noisy(80, 0), *flags, "--noise", "none")
    assert given["noise"] is None and len(given["selection"]) == 3


def test_select_hides_the_cells_of_a_single_field(report):
    model = ["--structure", "a=ar1", "b=ar1", "--pool-mean", "a", "b", "--noise", "none"]
    found = report(
        noisy(1, 0, 0, (9, 9)), "--select", "--family", "mean-field", "--tails", "normal", *model
    )
    assert found["selection_method"] == "hidden cells"
    assert found["selection"][0]["structure"] == "a=ar1, b=ar1"


def test_remedies_name_the_flag_and_figures_are_drawn(capsys):
    np.save("data.npy", noisy(150, 0, dims=(4, 3)))
    call = ["fit", "data.npy", "--modes", "a", "b"]
    assert main([*call, "--noise", "constant", "--family", "mean-field"]) == 1
    assert "does not take --noise constant. Use --family joint" in capsys.readouterr().err
    assert main([*call, "--noise", "constant", *QUICK]) == 0
    assert "constant, " in capsys.readouterr().out
    assert Path("data-fit/0-a-intervals.png").is_file()


def test_an_open_division_is_written_without_its_correlations(capsys):
    np.save("data.npy", noisy(200, 0))
    assert main(["fit", "data.npy", "--noise", "separable", "--no-diagnose"]) == 0
    assert "not determined" in capsys.readouterr().out
    assert pd.read_csv("data-fit/noise.csv").noise_share.isna().all()
