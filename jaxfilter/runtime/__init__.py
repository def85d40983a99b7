"""How the package drives JAX: compilation and its caches, precision, tracing, XLA workarounds."""
