"""Data held in other packages' objects."""

import h5py
import mne
import numpy as np
import pandas as pd
import xarray as xr
from numpy.testing import assert_allclose
from sklearn.model_selection import cross_val_score

import kronmanifold as km
from kronmanifold.sklearn import KroneckerCovariance, KroneckerDiscriminant
from tests.support import error, simulate, with_gaps

Y = simulate((5, 6), 30)


def test_epochs_are_fitted_by_name_without_bad_or_trigger_channels():
    info = mne.create_info(["Fz", "Cz", "Pz", "Oz", "STI"], 100, ["eeg"] * 4 + ["stim"])
    info["bads"] = ["Cz"]
    epochs = mne.EpochsArray(Y * 1e-6, info, tmin=-0.02, verbose="error")
    posterior, plain = km.fit(epochs), km.fit(Y[:, [0, 2, 3]] * 1e-6)
    assert posterior.mean.channel.values.tolist() == ["Fz", "Pz", "Oz"]
    assert_allclose(posterior.mean.time, np.arange(-2, 4) / 100)
    assert_allclose(posterior.mahalanobis(epochs), plain.mahalanobis(Y[:, [0, 2, 3]] * 1e-6))


def recording(kinds, metadata=None):
    info = mne.create_info(list("ABCDE"), 100, kinds)
    return mne.EpochsArray(Y, info, metadata=metadata, verbose="error")


def test_only_data_channels_are_fitted_unless_there_are_none():
    mixed = recording(["eeg", "eog", "eeg", "chpi", "ref_meg"])
    assert km.fit(mixed).mean.channel.values.tolist() == ["A", "C"]
    muscles = recording(["emg"] * 4 + ["stim"])
    assert km.fit(muscles).mean.channel.values.tolist() == list("ABCD")


def test_a_posterior_that_has_other_channels_still_scores_them():
    posterior = km.fit(recording("eeg"))
    scores = posterior.mahalanobis(recording(["eeg"] * 4 + ["eog"]))
    assert_allclose(scores, km.fit(Y).mahalanobis(Y))


def test_epochs_keep_bad_channels_out_and_their_metadata_when_they_are_split():
    metadata = pd.DataFrame({"condition": pd.Categorical(["hard", "easy"] * 15, ["hard", "easy"])})
    epochs = recording("eeg", metadata)
    epochs.info["bads"] = ["B"]
    estimator = KroneckerCovariance(design="condition")
    parts = [epochs[row] for row in range(20)]
    assert estimator.fit(parts).posterior_.fitted.mean.names == ["intercept", "condition[easy]"]
    good = Y[:, [0, 2, 3, 4]]
    plain = km.fit(good[:15], design=metadata[:15])
    expected = plain.log_predictive(good[15:], design=metadata[15:]).mean()
    assert_allclose(cross_val_score(estimator, epochs, cv=2)[1], expected)


def test_a_channel_that_is_bad_in_new_epochs_is_missing():
    epochs = recording("eeg")
    classes = np.arange(30) % 2
    posterior, covariance = km.fit(epochs), KroneckerCovariance().fit(epochs)
    classifier = KroneckerDiscriminant(folds=None, tails="normal").fit(epochs, classes)
    epochs.info["bads"] = ["B"]
    without = Y.copy()
    without[:, 1] = np.nan
    coords = {"channel": list("ABCDE"), "time": epochs.times}
    without = xr.DataArray(without, coords, ["epoch", "channel", "time"])
    for method in posterior.log_predictive, covariance.score, classifier.predict_proba:
        assert_allclose(method(epochs), method(without))
    assert_allclose(posterior.impute(epochs)[0], posterior.impute(without)[0])
    assert_allclose(epochs.get_data(), Y)

    # In a list, a channel is missing only from the Epochs that mark it.
    scores = posterior.mahalanobis([recording("eeg"), epochs])
    assert_allclose(scores[:30], km.fit(Y).mahalanobis(Y))
    assert_allclose(scores[30:], posterior.mahalanobis(without))


def test_an_hdf5_dataset_is_fitted_and_scored():
    with h5py.File("a.h5", "w") as file:
        for name, data in ("whole", Y), ("gappy", with_gaps(Y, 0.1)):
            file[name] = data
            posterior, plain = km.fit(file[name]), km.fit(data)
            assert error(posterior.covariance, plain.covariance) < 1e-7
            assert_allclose(posterior.mahalanobis(file[name]), plain.mahalanobis(data), 1e-6)
