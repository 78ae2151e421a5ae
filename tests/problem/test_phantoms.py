"""Text phantoms, and the checks of a coefficient."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import fem_gelfand as fg


@pytest.mark.parametrize(
    ("text", "strokes", "holes"), [("A", 1, 1), ("B", 1, 2), ("Ω", 1, 0), ("SZ", 2, 0), ("i", 2, 0)]
)
def test_letters_have_their_strokes_and_holes(text, strokes, holes):
    ink = fg.letter(text).a != 0
    assert ink.shape == (120, 120)
    assert (ndimage.label(ink)[1], ndimage.label(~ink)[1] - 1) == (strokes, holes)


def test_a_solid_letter_is_upright_in_the_x1_x3_plane():
    a = fg.letter("L", -3, dim=3).a
    assert a.shape == (60, 60, 60)
    assert np.unique(a).tolist() == [-3, 0]
    x1, x2, x3 = np.nonzero(a)
    assert a[x1.max(), 30, x3.min()] == a[x1.min(), 30, x3.max()] == -3
    assert a[x1.max(), 30, x3.max()] == 0
    assert (x2.min(), x2.max()) == (18, 41)


@settings(max_examples=20)
@given(st.floats(-100, 100), st.floats(0.5, 2), st.floats(0.01, 100))
def test_a_letter_keeps_its_proportions_and_its_margin_in_any_prism(corner, aspect, size):
    def extent(letter):
        cells = np.argwhere(letter.a)
        assert cells.min() >= 11 and cells.max() <= 108
        return (np.ptp(cells, axis=0) + 1) * letter.prism.sides

    lower = np.array([corner, -corner])
    width, height = extent(fg.letter("H", lower=lower, upper=lower + size * np.array([aspect, 1])))
    assert width / height == pytest.approx(np.divide(*extent(fg.letter("H"))), rel=0.08)


def test_dollar_signs_are_drawn_and_not_read_as_mathematics():
    assert ndimage.label(fg.letter("$ l $").a)[1] == 3


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("",), "draws nothing"),
        ((" \t",), "draws nothing"),
        (("\u200b",), "draws nothing"),
        (("A漢",), "cannot draw '漢'"),
        (("A\nB",), "one line"),
        (("A" * 101,), "at most"),
        (("A", np.nan), "finite"),
        (("A", 2, 4), "2 or 3"),
        (("A", 2, 2, [0, 0, 0], [1, 1, 1]), "`dim` is 2"),
        (("A", 2, 2, [3, 3]), "not above"),
    ],
)
def test_bad_phantoms_are_refused(arguments, cause):
    with pytest.raises(fg.InputError, match=cause):
        fg.letter(*arguments)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"a": np.ones(4)}, "shape"),
        ({"a": np.ones((0, 2))}, "shape"),
        ({"a": [[1, np.inf]]}, "finite"),
        ({"a": [[1j]]}, "complex"),
        ({"source": [0.5, 0.5]}, "inside"),
        ({"points": [[0.5, 0.5]]}, "inside the boundary"),
    ],
)
def test_bad_coefficients_are_refused(change, cause):
    with pytest.raises(fg.InputError, match=cause):
        fg.Coefficient(**{"a": [[1]], "lower": [0, 0], "upper": [1, 1]} | change)
