# DOLFINx and the other dependencies, from conda-forge. `make setup` uses this file. By hand:
#   conda env create -f environment.yml && conda activate fem-gelfand && pip install --no-deps .
name: fem-gelfand
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11
  - petsc=*=real*
  - mpich
  - libblas=*=*openblas
  - numpy>=2.0
  - scipy>=1.15
  - matplotlib-base>=3.9
  - h5py>=3.11
  - pyvista>=0.45
  - vtk-base>=9.4.2
  - threadpoolctl>=3.5
  - python-gmsh>=4.12
  - pip
