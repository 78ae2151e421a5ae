"""Between optics' words and a record's."""

from types import SimpleNamespace

import numpy as np
import pytest

from fem_gelfand import InputError
from fem_gelfand.optics import LIGHT, Optics, light_speed


@pytest.mark.parametrize(("index", "reflectance"), [(1.0, 0.0), (1.33, 0.431), (1.4, 0.493)])
def test_the_reflectance_has_its_well_known_values(index, reflectance):
    assert Optics(0.01, 1.0, index).reflectance == pytest.approx(reflectance, abs=1e-3)


def test_the_medium_goes_both_ways():
    optics = Optics(0.01, 1.0, 1.4)
    medium = optics.medium()
    assert medium == pytest.approx({"diffusivity": 71.4, "background": -2.14, "leakage": 36.3}, rel=2e-3)
    back = Optics.of(SimpleNamespace(**medium), 1.4)
    assert (back.absorption, back.reduced_scattering) == pytest.approx((0.01, 1.0))
    assert optics.coefficient_of(0.02) == pytest.approx(medium["background"])
    assert optics.absorption_of(optics.coefficient_of(np.array([0.0, 0.03]))) == pytest.approx([0, 0.03])


def test_a_source_lies_one_transport_length_under_its_fibre():
    assert Optics(0.01, 2.0).sources([[3, 4]], [[-3, -4]]) == pytest.approx(np.array([[2.7, 3.6]]))


@pytest.mark.parametrize(("key", "values"), [("absorption", (-1, 1)), ("reduced_scattering", (0.01, 0))])
def test_an_impossible_medium_is_refused(key, values):
    with pytest.raises(InputError, match=key):
        Optics(*values)


@pytest.mark.parametrize(("leakage", "light"), [(36.3, LIGHT), (2.5, LIGHT / 10), (0.05, LIGHT / 1000)])
def test_the_leakage_shows_the_units_of_the_speed_of_light(leakage, light):
    assert light_speed(1.4, leakage) == pytest.approx(light)


@pytest.mark.parametrize(
    ("index", "leakage", "cause"),
    [(1.4, None, "of a body"), (1.4, 0.0, "speed of light"), (0, 30, "refractive_index")],
)
def test_optics_needs_a_body_and_its_units(index, leakage, cause):
    with pytest.raises(InputError, match=cause):
        light_speed(index, leakage)
