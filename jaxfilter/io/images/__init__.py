"""Read and write images (PNG, JPEG, TIFF) and arrays (NumPy, MATLAB)."""
