"""Places that are equal but for rounding, and longitudes."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import kronmanifold as km
from kronmanifold.structures import Matern
from tests.support import draw, error

EAST = np.arange(172.0, 190, 2)


def observations(distances, length):
    x = np.sqrt(3) * distances / length
    return draw([0.8 * (1 + x) * np.exp(-x) + 0.2 * np.eye(len(x)), np.eye(2)], 200)


def on_line(positions, length):
    return observations(np.abs(np.subtract.outer(positions, positions)), length)


def along(Y, name, degrees, **attrs):
    return xr.DataArray(Y, {name: (name, degrees, attrs)}, ["n", name, "b"])


@pytest.mark.parametrize("error_of_place", [1e-16, 1e-11, 1e-8])
def test_places_that_are_all_but_equal_fit_as_equal_ones(error_of_place):
    places = np.array([0.3, 0.3, 1, 2, 3])
    Y = on_line(places, 1)
    expected = km.mle(Y, structure={0: Matern(coordinates=places)})
    places[1] += error_of_place
    assert error(km.mle(Y, structure={0: Matern(coordinates=places)}), expected) < 1e-6


def test_without_a_nugget_they_are_refused_as_equal_ones_are():
    structure = Matern(coordinates=[0.3, 0.1 + 0.2, 1], nugget=False)
    with pytest.raises(ValueError, match="share their coordinates"):
        km.fit(on_line(np.arange(3), 1), structure={0: structure})


@pytest.mark.parametrize("structure", ["matern", "ar1"])
@pytest.mark.parametrize("degrees", [(EAST + 180) % 360 - 180, (EAST + 180) % 360])
@pytest.mark.parametrize(
    ("name", "attrs"),
    [("x", {"units": "degrees_east"}), ("x", {"standard_name": "longitude"}), ("Lon", {})],
)
def test_a_seam_in_the_longitudes_changes_nothing(structure, degrees, name, attrs):
    Y = on_line(EAST, 5)
    expected = km.mle(along(Y, "x", EAST), structure={0: structure})
    assert (
        error(km.mle(along(Y, name, degrees, **attrs), structure={0: structure}), expected) < 1e-7
    )


def test_other_units_are_not_wrapped():
    positions = 100.0 * np.arange(7)
    Y = on_line(positions, 150)
    expected = km.mle(Y, structure={0: Matern(coordinates=positions)})
    fit = km.mle(along(Y, "lon", positions, units="km"), structure={0: "matern"})
    assert error(fit, expected) < 1e-9


def test_a_full_circle_closes_and_survives_a_file():
    degrees = np.arange(0.0, 360, 30)
    chords = np.degrees(2 * np.abs(np.sin(np.radians(np.subtract.outer(degrees, degrees)) / 2)))
    posterior = km.fit(along(observations(chords, 50), "lon", degrees), structure={0: "matern"})
    length = posterior.parameters(0)["length"]
    assert abs(length.value - 50) < 3 * length.standard_error
    correlation = posterior.correlation(0).values
    assert_allclose(correlation, np.roll(correlation, 1, axis=(0, 1)), atol=1e-12)
    posterior.save("ring.npz")
    assert_allclose(km.load("ring.npz").correlation(0), correlation)
