// The body of body_disc.py, in mm.
SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 20};
