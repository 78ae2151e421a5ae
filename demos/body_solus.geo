// The phantom of body_solus.py, in mm: a block so large that its sides and its back play no part.
SetFactory("OpenCASCADE");
Box(1) = {-60, -60, 0, 120, 120, 60};
