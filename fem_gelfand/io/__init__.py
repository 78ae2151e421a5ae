"""Files in and out. No numerics."""
