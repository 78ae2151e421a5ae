SetFactory("OpenCASCADE");
Disk(1) = {1.5, 1.5, 0, 0.75};
