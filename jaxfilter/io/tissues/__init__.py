"""Read tissues from segmentations, masks, centroids, meshes, edge lists, matrices and networks.

`load` chooses a reader. Each reader returns a `TissueData`, from which `load` builds the graph.
"""
