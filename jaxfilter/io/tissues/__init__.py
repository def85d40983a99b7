"""Tissues from segmentations, centroids, edge lists, matrices and network files."""
