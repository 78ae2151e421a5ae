"""Pictures. No numerics."""
