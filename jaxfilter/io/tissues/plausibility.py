"""Plausibility checks that detect a file read as a different tissue than the user meant."""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from jaxfilter.io.tissues.data import TissueData


def implausibility(cells: TissueData, laplacian: scipy.sparse.csr_array) -> str:
    """Return a warning's text if the tissue is implausible, or else an empty string.

    The signs are disconnected pieces, a label that touches very many others, and a complete graph.
    """
    links, anatomy = scipy.sparse.csr_array(cells.adjacency) != 0, cells.anatomy
    sizes = np.sort(np.bincount(connected_components(laplacian != 0, directed=False)[1]))[::-1]
    if doubt := _check_components(cells, sizes):
        return doubt
    degrees, count = links.sum(axis=1), links.shape[0]
    if anatomy.image is not None and degrees.max() > max(5 * np.median(degrees), 24):
        hub = (anatomy.ids or ())[degrees.argmax()]
        return f"Cell {hub} touches {degrees.max()} others. If it is none, pass background={hub}."
    if cells.volumes is None and count > 5 and degrees.min() >= count - 1:
        return "Every cell is joined to every other. A distance is not a weight."
    return ""


def _check_components(cells: TissueData, sizes: np.ndarray) -> str:
    """Return a warning's text if connected components of these sizes, descending, are suspect."""
    count, remedy = sizes.sum(), ""
    if cells.anatomy.dimensions is not None:  # a mesh; or centroids, whose contacts are inferred
        is_apart = len(sizes) > 1
        if cells.read_as.startswith("centroids"):
            remedy = " If they are one, check each axis's unit, or try kind='sheet' or 'solid'."
    else:
        is_image = cells.anatomy.image is not None
        remedy = " To join cells across gaps, give gap=." * is_image
        if count > 2 and len(sizes) - 1 > count / 4:
            return f"Signals cannot cross such a tissue.{remedy or ' Check its kind=.'}"
        # Networks have a few stray cells, and a segmentation may show a second specimen.
        is_apart = sizes[1:][sizes[1:] > 1].sum() > count / (2 if is_image else 10)
    if not is_apart:
        return ""
    largest = f"the largest piece has {sizes[0]:,} cells"
    return f"It falls apart: {largest}, and no signal passes between pieces.{remedy}"
