"""A notebook shows what a result prints, and a label stays text."""

from xml.etree import ElementTree

import numpy as np
import xarray as xr

import kronmanifold as km

LABEL = '<script>"&'
VALUES = np.random.default_rng(0).normal(size=(30, 2, 3))
DATA = xr.DataArray(VALUES, {LABEL: ["</pre>", "a&b"]}, ["id", LABEL, "hour"])


def shown_text(result):
    element = ElementTree.fromstring(result._repr_html_())
    assert len(element) == 0
    return element.text


def test_a_posterior_shows_its_summary():
    posterior = km.fit(DATA)
    assert shown_text(posterior) == str(posterior)
    assert LABEL in str(posterior)


def test_a_diagnosis_shows_its_verdicts():
    data = DATA.assign_coords(id=[LABEL, *map(str, range(29))]).copy()
    data[0] *= 30
    diagnosis = km.diagnose(data, rng=0)
    assert shown_text(diagnosis) == str(diagnosis)
    assert LABEL in str(diagnosis)


def test_a_comparison_shows_its_table():
    comparison = km.compare(VALUES, optimizers=["flip-flop"], metrics=["pullback"], rng=0)
    assert shown_text(comparison) == str(comparison)


def test_a_selection_shows_its_table():
    structures = [{}, {LABEL: "diagonal"}]
    selection = km.select(DATA, family=["joint"], tails=["normal"], structure=structures, rng=0)
    assert shown_text(selection) == str(selection)
    assert LABEL in str(selection)
