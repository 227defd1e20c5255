"""Matérn on longitudes and latitudes."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.gaussian_process.kernels import Matern as Kernel
from sklearn.metrics.pairwise import haversine_distances

import kronmanifold as km
from kronmanifold._structures.levels import ModeLevels
from kronmanifold.structures import Matern
from tests.support import draw, error

RADIUS = 6371.0088
RNG = np.random.default_rng(0)
GLOBE = np.column_stack([RNG.uniform(-180, 180, 30), np.degrees(np.arcsin(RNG.uniform(-1, 1, 30)))])


def kernel(places, length, smoothness):
    chords = 2 * RADIUS * np.sin(haversine_distances(np.radians(places[:, ::-1])) / 2)
    return Kernel(length, nu=smoothness)(chords.reshape(-1, 1), [[0]]).reshape(chords.shape)


Y = draw([0.8 * kernel(GLOBE, 4000, 1.5) + 0.2 * np.eye(30), np.eye(2)], 40)


def fit(places, Y=Y):
    return km.fit(Y, structure={0: Matern(coordinates=places, sphere=True)}, center=False)


def test_the_length_is_in_km_and_new_places_are_in_degrees():
    posterior = fit(GLOBE[:25], Y[:, :25])
    length, nugget = (float(posterior.parameters(0)[name].value) for name in ["length", "nugget"])
    whole = (1 - nugget) * kernel(GLOBE, length, 1.5) + nugget * np.eye(30)
    assert_allclose(posterior.correlation(0), whole[:25, :25], atol=1e-10)
    posterior.save("fit.npz")
    values, _ = km.load("fit.npz").predict(Y[0, :25], {0: GLOBE[25:]})
    assert_allclose(
        values, whole[25:, :25] @ np.linalg.solve(whole[:25, :25], Y[0, :25]), atol=1e-9
    )


@pytest.mark.parametrize("smoothness", [0.2, 0.5, 1.5, 5, 50])
def test_it_is_positive_definite_over_the_whole_globe(smoothness):
    matern = Matern(smoothness, GLOBE, nugget=False, sphere=True)
    mode = matern.on(ModeLevels("mode 0", np.arange(30), 30))
    for length in 1e3, 1e4, 1e5:
        assert np.linalg.eigvalsh(mode._matrix(np.log([length])))[0] > -1e-11


def test_neither_the_seam_nor_the_order_of_named_columns_matters():
    expected = fit(GLOBE)
    turned = GLOBE.copy()
    turned[:, 0] = (turned[:, 0] + 100) % 360
    assert error(fit(turned).covariance, expected.covariance) < 1e-6
    table = pd.DataFrame({"Lat": GLOBE[:, 1], "Lon": GLOBE[:, 0]})
    assert error(fit(table).covariance, expected.covariance) < 1e-9
    new = pd.DataFrame({"Lon": [10.0], "Lat": [50.0]})
    assert_allclose(fit(table).predict(Y, {0: new}), expected.predict(Y, {0: [[10, 50]]}))


@pytest.mark.parametrize(
    "names", [["decimalLatitude", "decimalLongitude"], ["LAT_DD", "LONG_DD"], ["y", "x"]], ids=str
)
def test_latitude_may_come_first_under_any_name_that_says_so(names):
    table = pd.DataFrame(GLOBE[:, ::-1], columns=names)
    assert error(fit(table).covariance, fit(GLOBE).covariance) < 1e-9


def test_columns_that_cannot_be_placed_are_refused_by_name():
    with pytest.raises(ValueError, match="'Breite', 'Länge'"):
        fit(pd.DataFrame(GLOBE / 4, columns=["Breite", "Länge"]))


@pytest.mark.parametrize(
    ("places", "message"),
    [(None, "needs coordinates"), (GLOBE[:, 0], "two columns"), (GLOBE[:, ::-1], "within ±90")],
    ids=["none", "one column", "swapped"],
)
def test_other_coordinates_are_refused(places, message):
    with pytest.raises(ValueError, match=message):
        fit(places)
