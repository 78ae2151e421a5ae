"""Errors, limits and array helpers, which every other package uses."""
