"""MPI, signals, progress, checkpoints, and what is installed."""
