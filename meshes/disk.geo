// A disk that contains the edges of a rectangle. Both are centred on the origin.
// Cells have the width `size` in the rectangle, and widen by `growth` times their distance from it.
SetFactory("OpenCASCADE");
DefineConstant[radius = 6, side1 = 1, side2 = 1, size = 0.05, growth = 0.3];

Disk(1) = {0, 0, 0, radius};
Rectangle(2) = {-side1 / 2, -side2 / 2, 0, side1, side2};
BooleanFragments{Surface{1, 2}; Delete;}{}

side3 = 0;
Include "grading.geo";
