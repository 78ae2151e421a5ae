// The cell sizes of disk.geo and ball.geo.
DefineConstant[face = size];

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

// A derivative is one order less accurate than a value, so the face of largest x1 may have smaller cells.
Field[2] = Box;
Field[2].XMin = side1 / 2;
Field[2].XMax = side1 / 2;
Field[2].YMin = -side2 / 2;
Field[2].YMax = side2 / 2;
Field[2].ZMin = -side3 / 2;
Field[2].ZMax = side3 / 2;
Field[2].VIn = face;
Field[2].VOut = face + 2 * growth * radius;
Field[2].Thickness = 2 * radius;

Field[3] = Min;
Field[3].FieldsList = {1, 2};
Background Field = 3;

Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.MeshSizeFromPoints = 0;
