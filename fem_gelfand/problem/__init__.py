"""What is asked and what is measured. NumPy and SciPy only."""
