"""Read and write surface meshes: OBJ, OFF, PLY, STL and VTK."""
