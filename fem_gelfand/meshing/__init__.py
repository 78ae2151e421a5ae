"""From a body's file or arrays to sound cells. It needs no solver, and runs gmsh in a child process."""
