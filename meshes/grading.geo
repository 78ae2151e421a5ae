// The cell sizes of disk.geo and ball.geo.
Field[1] = Box;
Field[1].XMin = -side1 / 2;
Field[1].XMax = side1 / 2;
Field[1].YMin = -side2 / 2;
Field[1].YMax = side2 / 2;
Field[1].ZMin = -side3 / 2;
Field[1].ZMax = side3 / 2;
Field[1].VIn = size;
Field[1].VOut = size + growth * radius;
Field[1].Thickness = radius;
Background Field = 1;

Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.MeshSizeFromPoints = 0;
