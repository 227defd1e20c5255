"""Data held in other packages' objects."""

import h5py
import mne
import numpy as np
from numpy.testing import assert_allclose

import kronmanifold as km

from ..support import error, simulate, with_gaps

Y = simulate((5, 6), 30)


def test_epochs_are_fitted_by_name_without_bad_or_trigger_channels():
    info = mne.create_info(["Fz", "Cz", "Pz", "Oz", "STI"], 100, ["eeg"] * 4 + ["stim"])
    info["bads"] = ["Cz"]
    epochs = mne.EpochsArray(Y * 1e-6, info, tmin=-0.02, verbose="error")
    posterior, plain = km.fit(epochs), km.fit(Y[:, [0, 2, 3]] * 1e-6)
    assert posterior.mean.channel.values.tolist() == ["Fz", "Pz", "Oz"]
    assert_allclose(posterior.mean.time, np.arange(-2, 4) / 100)
    assert_allclose(posterior.mahalanobis(epochs), plain.mahalanobis(Y[:, [0, 2, 3]] * 1e-6))


def test_an_hdf5_dataset_is_fitted_and_scored():
    with h5py.File("a.h5", "w") as file:
        for name, data in ("whole", Y), ("gappy", with_gaps(Y, 0.1)):
            file[name] = data
            posterior, plain = km.fit(file[name]), km.fit(data)
            assert error(posterior.covariance, plain.covariance) < 1e-7
            assert_allclose(posterior.mahalanobis(file[name]), plain.mahalanobis(data), 1e-6)
