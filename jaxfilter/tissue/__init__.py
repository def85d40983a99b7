"""Lattices and graphs: their eigenvalues, wavelengths and mode transforms."""
