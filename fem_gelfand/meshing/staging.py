"""A body's files in an empty folder, where gmsh finds nothing to run but the user's own script.

gmsh runs `NAME.opt` after any file `NAME`, and runs as a script any file that it does not recognise.
"""

import os
import re
import shutil
import tempfile
from pathlib import Path

from fem_gelfand.base.errors import InputError

SCRIPT, MESH, SURFACE = ".geo", ".msh", ".stl"
SUFFIXES = (SCRIPT, ".step", ".stp", ".brep", SURFACE, MESH)
MESH_HEADERS = (b"$MeshFormat", b"$NOD", b"$Comments")
MERGED = (*SUFFIXES, *".iges .igs .xao .ply .ply2 .off .obj .vtk .mesh .med .unv .bdf .nas .wrl".split())  # noqa: SIM905
"""What gmsh has a reader for, under the suffix in lower case."""

STATEMENT = re.compile(
    r"""
    (?P<kept> "[^"]*" | '[^']*' | //[^\n]* | /\*.*?\*/ )
    | (?<![\w.]) (?:
        (?P<verb> (?:Include|Merge|MergeWithBoundingBox|\w+FromFile|FileExists)\b [\s(\[]* )
          (?: (?P<quote>["']) (?P<file>.*?) (?P=quote) )?
        | (?P<exit> Exit\b [^;]* ; )
        # The file's own meshing and saving, and its constraints, which the built-in kernel cannot undo.
        | (?: Mesh\s+\w | (?:Save|Print|Transfinite|TransfQuadTri|Recombine|Layers|QuadTri\w+|Periodic)\b )
          (?:"[^"]*"|[^;"])* ;
    )""",
    re.VERBOSE | re.DOTALL,
)


def staged(path: Path, folder: Path) -> Path:
    """The file's stand-in, alone in a new folder inside `folder`, under a suffix that gmsh knows."""
    if not path.is_file():
        raise InputError(f"The body {path} does not exist. Give the path of a gmsh geometry or mesh.")
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"The body {path} is not a {', '.join(SUFFIXES)} file. Convert it to one.")
    return _stand_in(path.absolute(), folder, path.suffix.lower() == SCRIPT, {})


def _stand_in(path: Path, folder: Path, script: bool, known: dict[Path, Path]) -> Path:
    if (real := path.resolve()) in known:
        return known[real]
    known[real] = copy = Path(tempfile.mkdtemp(dir=folder), path.stem + path.suffix.lower())
    if script:
        copy.write_bytes(_rewritten(path, copy, known))
        return copy
    with path.open("rb") as file:
        if copy.suffix == MESH and not file.read(64).startswith(MESH_HEADERS):
            raise InputError(f"The body {path} cannot be read: it is empty or not a gmsh mesh.")
    shutil.copyfile(path, copy)
    return copy


def _rewritten(path: Path, copy: Path, known: dict[Path, Path]) -> bytes:
    """The script with stand-ins for the files that it names, and without `STATEMENT`'s others."""

    def replacement(found: re.Match[str]) -> str:
        if found["kept"]:
            return found[0]
        if not found["verb"]:
            # Lines keep their numbers, for gmsh's messages.
            return ("Abort;" if found["exit"] else "") + "\n" * found[0].count("\n")
        if found["file"] is None or not (named := path.parent / found["file"]).is_file():
            _link_neighbours(path, copy)
            return found[0]
        script = found["verb"].startswith("Include") or named.suffix.lower() not in MERGED[1:]
        return f'{found["verb"]}"{_stand_in(named, copy.parents[1], script, known).as_posix()}"'

    text = os.fsdecode(path.read_bytes()).removeprefix("\ufeff")
    return os.fsencode(STATEMENT.sub(replacement, text) + "\n")  # gmsh may skip a last statement without it.


def _link_neighbours(path: Path, copy: Path) -> None:
    """For a script that computes the name of a file."""
    for neighbour in path.parent.iterdir():
        link = copy.with_name(neighbour.name)
        if neighbour.suffix.lower() != ".opt" and link != copy and not link.is_symlink():
            link.symlink_to(neighbour)
