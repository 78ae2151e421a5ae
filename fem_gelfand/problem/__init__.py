"""What a user states and gets: values and their checks. NumPy and SciPy only."""
