"""The command that runs the paper's experiments, and the measures that they use."""

import re

import numpy as np
import pytest
from mpi4py import MPI
from scipy.linalg import eigh

from benchmarks.pages import publish
from benchmarks.paper.__main__ import main
from benchmarks.paper.bench import Bench
from benchmarks.paper.convergence import least_curvature
from benchmarks.paper.estimates import carleman_constant
from benchmarks.paper.manufactured import smooth_system
from benchmarks.paper.pictures import Panel, sheet
from benchmarks.reference import ROOT
from fem_gelfand.paper.functional import Functional
from fem_gelfand.paper.settings import Printed


def test_the_small_version_makes_what_the_page_shows_and_skips_what_is_finished(tmp_path, capsys):
    page = (ROOT / "docs" / "paper.md").read_text("utf-8")
    main(["--small", "-o", str(tmp_path)])
    tables, pictures = (sorted(path.stem for path in (tmp_path / "small").glob(g)) for g in ("*.md", "*.png"))
    # The small version leaves out the second letter of the test of contrast.
    assert len(pictures) == page.count("(images/paper-") - 1
    assert set(tables) > set(re.findall("<!-- table (.+) -->", page)) >= {"starts", "readings"}
    assert all(f"(images/paper-{name}.png)" in page for name in pictures)
    assert "nan" not in capsys.readouterr().out.split()

    main(["--small", "-o", str(tmp_path), "noise"])
    assert "running" not in capsys.readouterr().err
    main(["--small", "-o", str(tmp_path), "noise", "--refresh", "regular"])
    log = capsys.readouterr().err
    assert "running regular/" in log and "running printed/" not in log


def test_a_table_replaces_its_own_place_in_the_page_and_no_other(tmp_path):
    page = "a\n<!-- table x -->\nold\n<!-- end -->\nb\n<!-- table y -->\nkept\n<!-- end -->\n"
    (tmp_path / "paper.md").write_text(page)
    Bench(tmp_path / "out", tmp_path).table("x", ["k", "error"], [[20, 41234.5]])
    table = "\n| k | error |\n| --- | --- |\n| 20 | 4.12e4 |\n"
    assert (tmp_path / "paper.md").read_text() == page.replace("old", table)
    with pytest.raises(LookupError, match="no place"):
        publish(tmp_path / "paper.md", "z", "")


def test_least_curvature_is_the_smallest_eigenvalue_of_the_dense_hessians():
    system, _ = smooth_system(2, 5, 4)
    with Functional(system, Printed(carleman_exponent=0), MPI.COMM_SELF) as functional:
        functional.assign(10 * system.start(seed=0))
        matrices = [functional.hessian(functional.x, exact) for exact in (True, False)]
        expected = eigh(*(matrix[:, :] for matrix in matrices), eigvals_only=True)[0]
        for matrix in matrices:
            matrix.destroy()
        assert expected < 0
        assert least_curvature(functional, functional.x) == pytest.approx(expected, rel=1e-2)


def test_the_carleman_constant_holds_up_with_the_neumann_condition_and_collapses_without():
    kept, lost = (np.array([carleman_constant(20, e, neumann) for e in (1, 4)]) for neumann in (True, False))
    assert kept[1] > kept[0] / 2
    assert lost[1] < lost[0] / 1000


def test_a_solid_panel_is_drawn_at_half_the_value_of_largest_size():
    a = np.zeros((4, 4, 4))
    a[1, 1, 1], a[2, 2, 2] = -6, 1
    title = sheet([[Panel("", a, solid=True)]]).axes[0].get_title()
    if "no OpenGL" in title:
        pytest.skip("PyVista cannot draw here.")
    assert title.strip() == "surface a = -3"
