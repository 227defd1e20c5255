import io
import json
import os
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kronmanifold as km
from kronmanifold._results import storage
from tests.support import ALL_FAMILIES, ROOT, labelled, simulate, with_gaps, words

SAVED = ROOT / "tests" / "saved"


def example(family):
    """Labelled data with a flat level and, where the family allows them, gaps."""
    Y = simulate((4, 3), 12)
    Y[:, 1] = 0
    data = labelled(Y if family == "exact" else with_gaps(Y, 0.1))
    data["hour"] = pd.date_range("2001-01-01", periods=3, freq="6h")
    with warnings.catch_warnings(action="ignore", category=km.RankWarning):
        return data, km.fit(data, family=family)


def results(posterior, data):
    return [
        posterior.covariance.to_dense(),
        posterior.mean,
        posterior.df,
        posterior.correlation_interval("site"),
        posterior.log_predictive(data),
        posterior.whiten(data),
        posterior.impute(data),
    ]


@pytest.mark.parametrize("family", ALL_FAMILIES)
def test_a_saved_or_pickled_posterior_gives_the_same_results(family):
    data, posterior = example(family)
    posterior.save("result")
    for twin in km.load("result"), pickle.loads(pickle.dumps(posterior)):
        for ours, theirs in zip(results(twin, data), results(posterior, data), strict=True):
            assert_allclose(ours, theirs, rtol=1e-12, atol=1e-14)
        assert_allclose(twin.sample(2, rng=0), posterior.sample(2, rng=0), atol=1e-12)
        assert (str(twin), twin.history, twin.elbo) == (
            str(posterior),
            posterior.history,
            posterior.elbo,
        )
        assert_array_equal(twin.correlation("hour").hour, data.hour)


@pytest.mark.parametrize("family", ALL_FAMILIES)
def test_an_open_binary_file_serves_as_a_path_does(family):
    data, posterior = example(family)
    file = io.BytesIO()
    storage.write_fit(file, posterior.fitted)
    file.seek(0)
    twin = km.Posterior(storage.read_fit(file))
    assert not file.closed and not os.listdir()
    assert str(twin) == str(posterior)
    for ours, theirs in zip(results(twin, data), results(posterior, data), strict=True):
        assert_allclose(ours, theirs, rtol=1e-12, atol=1e-14)


@pytest.mark.parametrize("family", ALL_FAMILIES)
def test_files_of_format_1_still_open(family):
    posterior = km.load(SAVED / f"format-1-{family}.npz")
    expected = json.loads((SAVED / "format-1.json").read_text())[family]
    assert (posterior.family, posterior.ranks) == (family, (3, 3))
    assert_allclose(posterior.correlation_interval("site")[0].loc["site a"], expected["lower"])
    assert posterior.log_predictive(posterior.mean) == pytest.approx(expected["density_at_mean"])


@pytest.mark.parametrize("family", ALL_FAMILIES)
def test_files_of_format_2_still_open(family):
    posterior = km.load(SAVED / f"format-2-{family}.npz")
    expected = json.loads((SAVED / "format-2.json").read_text())[family]
    correlation = posterior.parameters("hour")["correlation"]
    found = {
        "lower": posterior.correlation_interval("site")[0][0],
        "correlation": [correlation.value, correlation.standard_error],
        "p_value": posterior.contrast("arm[b]").p_value[0],
        "tail_df": posterior.tail_df,
        "weights": posterior.weights[:3],
        "density_at_mean": posterior.log_predictive(posterior.mean, design={"arm": ["b"]}),
    }
    assert (posterior.family, set(found)) == (family, set(expected))
    for key, value in expected.items():
        assert_allclose(found[key], value)


def test_an_older_file_says_what_its_errors_lack_even_when_saved_again():
    km.load(SAVED / "format-2-joint.npz").save("2.npz")
    before = km.load(SAVED / "format-2-joint.npz").contrast("arm[b]")
    after = km.load("2.npz").contrast("arm[b]")
    assert "earlier release" in before.method and after.method == before.method
    assert after.df.identical(before.df) and after.p_value.identical(before.p_value)
    km.load(SAVED / "format-1-joint.npz").save("1.npz")
    for path in SAVED / "format-1-joint.npz", "1.npz":
        with pytest.raises(ValueError, match="Refit"):
            km.load(path).contrast("intercept")


@pytest.mark.parametrize("family", ALL_FAMILIES)
def test_files_of_format_3_still_open(family):
    posterior = km.load(SAVED / f"format-3-{family}.npz")
    expected = json.loads((SAVED / "format-3.json").read_text())[family]
    effect = posterior.contrast("arm[b]")
    assert (posterior.family, effect.method) == (family, expected["method"])
    for name in "value", "standard_error", "df", "p_value":
        assert_allclose(getattr(effect, name), np.array(expected[name], float))
    assert_allclose(posterior.correlation_interval("site")[0][0], expected["lower"])


@pytest.mark.parametrize("family", ALL_FAMILIES)
def test_files_of_format_4_still_open(family):
    posterior = km.load(SAVED / f"format-4-{family}.npz")
    expected = json.loads((SAVED / "format-4.json").read_text())[family]
    assert_allclose(posterior.correlation_interval("site")[0][0], expected["lower"])
    assert_allclose(posterior.contrast("arm[b]").p_value[0], expected["p_value"])
    summary = words(posterior)
    assert all(" ".join(line.split()) in summary for line in expected["suitability"])


def test_pickles_of_format_3_still_load():
    stored = pickle.loads((SAVED / "format-3.pickle").read_bytes())
    Y = simulate((4, 3), 12)
    assert_allclose(stored["posterior"].correlation_interval(0)[0], stored["lower"])
    assert stored["estimator"].score(Y) == pytest.approx(stored["score"])
    for structure in stored["structures"]:
        with warnings.catch_warnings(action="ignore", category=km.BoundaryWarning):
            assert km.fit(Y, structure={0: structure}).converged


@pytest.mark.parametrize("name", ["weighted_design", "seen"])
def test_a_file_that_lacks_part_of_the_design_is_refused(name):
    arrays = dict(np.load(SAVED / "format-3-joint.npz"))
    np.savez("short.npz", **arrays | {name: arrays[name][:-1]})
    del arrays[name]
    np.savez("absent.npz", **arrays)
    for path in "short.npz", "absent.npz":
        with pytest.raises(ValueError, match="cut off or damaged"):
            km.load(path)


def test_a_cut_off_foreign_or_newer_file_is_refused(tmp_path):
    whole = (SAVED / "format-1-joint.npz").read_bytes()
    for content in b"", whole[:40], whole[: len(whole) // 2], whole[:-5], pickle.dumps([1]):
        (tmp_path / "bad.npz").write_bytes(content)
        with pytest.raises(ValueError, match="cut off or damaged"):
            km.load("bad.npz")
    np.savez("other.npz", x=[1])
    with pytest.raises(ValueError, match="not a saved posterior"):
        km.load("other.npz")
    np.savez("newer.npz", format_version=5)
    with pytest.raises(ValueError, match=r"format version 5.*Upgrade"):
        km.load("newer.npz")


def test_a_failed_save_leaves_the_old_file_whole(tmp_path, monkeypatch):
    posterior = km.fit(simulate((3, 2), 9))
    posterior.save("result.npz")

    def fill_the_disk(file, **arrays):
        file.write(b"half")
        raise OSError("No space left on device")

    monkeypatch.setattr(np, "savez", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        posterior.save("result.npz")
    assert [path.name for path in tmp_path.iterdir()] == ["result.npz"]
    assert km.load("result.npz").elbo == posterior.elbo


def test_save_replaces_neither_a_read_only_file_nor_a_pipe(tmp_path):
    posterior = km.fit(simulate((3, 2), 9))
    (tmp_path / "kept.npz").write_text("old")
    (tmp_path / "kept.npz").chmod(0o444)
    os.mkfifo("pipe")
    os.mkdir("folder")
    for name in "kept.npz", "pipe", "folder", "x" * 300:
        with pytest.raises(OSError, match=name):
            posterior.save(name)
    assert (tmp_path / "kept.npz").read_text() == "old" and (tmp_path / "pipe").is_fifo()
    assert len(os.listdir()) == 3


@pytest.mark.parametrize("family", ["joint", "exact"])
def test_a_flipped_bit_is_refused_or_harmless(family, tmp_path):
    _, posterior = example(family)
    posterior.save("whole.npz")
    whole, rng = (tmp_path / "whole.npz").read_bytes(), np.random.default_rng(0)
    mean, summary = posterior.mean, str(posterior)
    directory = whole.index(b"PK\x01\x02")
    for position in [
        *rng.integers(len(whole), size=200),
        *rng.integers(directory, len(whole), 400),
    ]:
        damaged = bytearray(whole)
        damaged[position] ^= 1 << rng.integers(8)
        (tmp_path / "bad.npz").write_bytes(damaged)
        try:
            twin = km.load("bad.npz")
        except ValueError as error:
            assert "cut off or damaged" in str(error)
        else:
            assert twin.mean.identical(mean) and str(twin) == summary


@pytest.mark.parametrize("name", ["root_0", "mean", "kept_1", "levels_0", "embedding_0", "excess"])
def test_an_inconsistent_file_is_refused(name):
    example("exact")[1].save("whole.npz")
    arrays = dict(np.load("whole.npz"))
    faults = [arrays[name][:-1], None]
    if arrays[name].dtype.kind == "f":
        faults.append(arrays[name] * np.nan)
    for fault in faults:
        np.savez("bad.npz", **{k: v for k, v in (arrays | {name: fault}).items() if v is not None})
        with pytest.raises(ValueError, match="cut off or damaged"):
            km.load("bad.npz")
