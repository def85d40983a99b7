"""The homogeneous steady state: which one, whether it can be trusted, and its derivative."""
