"""Tissues: lattices, graphs and meshes of cells, with their Laplacians and spatial modes."""
