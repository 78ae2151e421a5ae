"""The child process of `files.read`. Its argument is the folder of the request and the answer."""

import os
import pickle
import shutil
import sys
import threading
from dataclasses import replace
from pathlib import Path

import gmsh

from fem_gelfand.base.errors import InputError
from fem_gelfand.meshing import extraction, generation, surfaces
from fem_gelfand.meshing.cells import Cells, check_dimension
from fem_gelfand.meshing.files import GmshError
from fem_gelfand.meshing.grading import Grading
from fem_gelfand.meshing.staging import MESH, SURFACE
from fem_gelfand.runtime.installation import GMSH_OPTIONS


def body(file: Path, grading: Grading) -> Cells:
    dim = grading.box.dim
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    generation.set_options(GMSH_OPTIONS)
    if file.suffix == MESH:
        return extraction.saved(file, dim)
    gmsh.merge(str(file))
    generation.set_options(GMSH_OPTIONS)  # A script may have changed them.
    if not gmsh.model.getEntities():
        raise InputError("The body is empty. Give it a surface in 2-D, or a volume in 3-D.")
    if file.suffix == SURFACE and dim == 3:
        surfaces.enclose()
    check_dimension(gmsh.model.getDimension(), dim)
    groups, names = extraction.groups(dim), extraction.names(dim)
    # gmsh applies it as it saves a mesh.
    scale = gmsh.option.getNumber("Mesh.ScalingFactor")
    if not scale > 0:
        raise InputError(f"The body's Mesh.ScalingFactor is {scale:g}. Give a positive one.")
    if ours := not all(surfaces.is_discrete(dim, tag) for tag in groups):
        groups = generation.generate(groups, grading, scale)
    cells = extraction.extract(groups, dim)
    return replace(cells, nodes=scale * cells.nodes, names=names, ours=ours)


def main(folder: Path) -> None:
    threading.Thread(target=_end_with_parent, args=[folder], daemon=True).start()
    answer: Cells | Exception
    try:
        answer = body(*pickle.loads((folder / "request").read_bytes()))
    except Exception as error:
        answer = GmshError(str(error)) if type(error) is Exception else error  # gmsh raises the bare class.
    (folder / "answer").write_bytes(pickle.dumps(answer))
    os._exit(0)


def _end_with_parent(folder: Path) -> None:
    os.read(0, 1)
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(1)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
