// A ball that contains the faces of a box. Both are centred on the origin.
// Cells have the width `size` in the box, and widen by `growth` times their distance from it.
SetFactory("OpenCASCADE");
DefineConstant[radius = 6, side1 = 1, side2 = 1, side3 = 1, size = 0.1, growth = 0.4];

Sphere(1) = {0, 0, 0, radius};
Box(2) = {-side1 / 2, -side2 / 2, -side3 / 2, side1, side2, side3};
BooleanFragments{Volume{1, 2}; Delete;}{}

Include "grading.geo";
