"""A JAX function of one parameter set, compiled for a CPU with a set in each SIMD lane."""
