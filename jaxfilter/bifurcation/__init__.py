"""`onset`: the bifurcation at which a tissue loses stability, and the pattern that forms there."""
