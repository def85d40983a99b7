"""Surface meshes."""
