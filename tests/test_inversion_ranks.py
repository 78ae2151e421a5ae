import numpy as np
import pytest
from ranks import on_ranks

SCRIPT = """
import sys
from dataclasses import replace
from pathlib import Path
import numpy as np
from mpi4py import MPI
import fem_gelfand as fg
from benchmarks import reference
from fem_gelfand.convexification import box, objective, stage
from fem_gelfand.forward.ratio_space import Resolution
from fem_gelfand.forward import heat
from fem_gelfand.inference import compression, sketch, slab

name, path = sys.argv[1:]
# A far start, which a coarse grid brings home first.
stage.COARSE_NODES[2] = 8
if name in ("K3d", "A2_ring"):
    slab.FEWEST = 1  # The ranks share even these small images.
settings = {"convexification": fg.Convexification(nodes=12), "start": "random", "seed": 1}
if name == "K3d":
    # Small, but through the code that large grids take.
    objective.LARGEST_FRONT[3] = 0
    heat.RESOLUTIONS[3], compression.MOST = ((Resolution(3, 3, 2.5), 1e3),), 100
    settings = {"convexification": fg.Convexification(nodes=10), "refinement": fg.Refinement(cells=8)}
if name == "B2":
    # Of five ranks, one has no frequency of the prior and some have no trace.
    sketch.BLOCK = 100
    settings = {"convexification": fg.Convexification(nodes=6), "refinement": fg.Refinement(cells=4)}
data = reference.measure(name, 0.03, samples=200)
if name == "A10_circle":
    # Two ranks take a source each. The sensors' gains and the strength must be fitted, and the rows renewed.
    gains = np.exp(0.01 * np.random.default_rng(0).standard_normal(32))
    data = replace(data, source=data.source[::4], dirichlet=1.1 * gains * data.dirichlet[::4])
    heat.RESOLUTIONS[2], compression.MOST = ((Resolution(4, 4, 3), 1e3),), 60
    settings = {"convexification": fg.Convexification(nodes=8), "refinement": fg.Refinement(cells=10)}
if name == "A2_ring":
    # The ranks share three sources unevenly, in stage 1 too.
    data = replace(data, source=data.source[::3], dirichlet=data.dirichlet[::3])
    heat.RESOLUTIONS[2], compression.MOST = ((Resolution(4, 3, 3), 1e3),), 60
    settings = {"convexification": fg.Convexification(nodes=8), "refinement": fg.Refinement(cells=15)}
sweeps, operator, ensembles, engine = [], box.Sweeps.operator, [], objective.gelfand.least_squares
objective.gelfand.least_squares = lambda *given: ensembles.append(given[-1].size) or engine(*given)
box.Sweeps.operator = lambda *arguments: sweeps.append(1) or operator(*arguments)
settings |= {"bounds": (0, None), "quiet": True}
checkpoint, is_alone = Path(path).with_name("checkpoint.npz"), MPI.COMM_WORLD.size == 1
result = fg.invert(data, checkpoint=None if is_alone else checkpoint, **settings)
if is_alone and name == "A2_ring":
    resumed = fg.invert(data, checkpoint=checkpoint, resume=True, **settings)
    assert resumed.summary["refinement"]["steps"] == result.summary["refinement"]["steps"]
    assert len(ensembles) == 1 and np.linalg.norm(resumed.a - result.a) < 0.015 * np.linalg.norm(result.a)
assert result.converged and bool(sweeps) == (name == "K3d")
assert max(ensembles) == (MPI.COMM_WORLD.size if name == "A2_ring" else 1)
assert all(np.array_equal(a, result.a) for a in MPI.COMM_WORLD.allgather(result.a))
if MPI.COMM_WORLD.rank == 0:
    maps = {key: getattr(result, key) for key in ("a", "a_convex", "resolution", "a_std")}
    np.savez(path, draw=result.samples(1), **maps)
"""


@pytest.mark.parametrize(
    ("name", "several"), [("A2", 2), ("K3d", 2), ("B2", 5), ("A10_circle", 2), ("A2_ring", 2)]
)
def test_several_ranks_recover_what_one_does(name, several, tmp_path):
    for ranks in (several, 1):
        run = on_ranks(ranks, "-m", "mpi4py", "-c", SCRIPT, name, tmp_path / f"{ranks}.npz")
        assert run.returncode == 0, run.stderr
    one, many = np.load(tmp_path / "1.npz"), np.load(tmp_path / f"{several}.npz")
    for key, most in (("a_convex", 1e-3), ("a", 2e-3), ("resolution", 2e-3), ("a_std", 1e-2), ("draw", 1e-2)):
        assert np.linalg.norm(many[key] - one[key]) < most * np.linalg.norm(one[key])
