"""Where a model, a tissue and the kernels meet."""
