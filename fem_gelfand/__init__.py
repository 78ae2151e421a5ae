"""Gelfand's inverse problem by convexification, on FEniCSx."""
