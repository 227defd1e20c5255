"""Long labels, shortened."""

import matplotlib.pyplot as plt
import pytest
from hypothesis import given
from hypothesis import strategies as st

import kronmanifold as km
from kronmanifold._text import shortened
from tests.support import labelled, simulate

POSTURES = ["sitting", "standing", "supine"]
LONG = [f"Change from baseline in systolic pressure, {posture}" for posture in POSTURES]


def test_a_cut_keeps_the_words_that_differ():
    diastolic = [label.replace("systolic", "diastolic") for label in LONG[:2]]
    assert shortened([*LONG[:2], *diastolic, "Pulse"], 24) == [
        "Change f~systo~sitting",
        "Change f~systo~standing",
        "Change f~diast~sitting",
        "Change f~diast~standing",
        "Pulse",
    ]


@given(st.lists(st.lists(st.sampled_from(["a" * 9, "b", " ", "\n"])).map("".join), max_size=30))
@pytest.mark.parametrize("width", [14, 24])
def test_short_labels_are_as_distinct_as_the_long_ones(width, labels):
    short = shortened(labels, width)
    assert all(len(text) <= width and text.isprintable() for text in short)
    assert len(set(short)) == len(set(labels)) == len(set(zip(short, labels, strict=True)))


def test_tables_and_figures_tell_long_labels_apart():
    posterior = km.fit(labelled(simulate((3, 2), 20)).assign_coords(site=LONG))
    texts = [str(posterior.contrast("intercept"))]
    for ticks in (
        km.plot.intervals(posterior, "site").get_yticklabels(),
        km.plot.correlation(posterior, "site").get_yticklabels(),
        km.plot.contrast(posterior, "intercept").get_xticklabels(),
    ):
        texts.append(" ".join(tick.get_text() for tick in ticks))
    plt.close("all")
    assert all(posture in text for posture in POSTURES for text in texts)
    assert sum(posture in str(posterior) for posture in POSTURES) >= 2
