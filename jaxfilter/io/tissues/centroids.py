"""A table of centroids, as a tissue of Delaunay neighbours."""

import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import scipy.sparse

from jaxfilter.errors import JaxfilterError, listing
from jaxfilter.io.options import Options
from jaxfilter.io.tables import columns
from jaxfilter.io.tables.sheet import Sheet, is_name
from jaxfilter.io.tissues.cells import Cells, in_order
from jaxfilter.tissue.geometry import Anatomy
from jaxfilter.tissue.graphs import Volumes
from jaxfilter.tissue.triangulation import neighbours_within_outline
from jaxfilter.tissue.voronoi import voronoi_cells

_PLACE = re.compile("cent(er|re|roid)|position|^pos$|location|coord")
_NEUTRAL = re.compile("|m|c|um|\u00b5m|\u03bcm|mm|nm|px|pixels?|microns?|cell|global|local")


def coordinate_columns(names: Sequence[str]) -> list[list[int]]:
    """Each set of columns that is named as x, y and perhaps z. Only the likeliest are given."""
    found: dict[tuple[str, ...], dict[str, int]] = defaultdict(dict)
    for i, name in enumerate(names):
        words = columns.words(
            {"xm": "x m", "ym": "y m", "cx": "c x", "cy": "c y"}.get(name.lower(), name)
        )
        axes = [word for word in words if word in ("x", "y", "z")]
        if words[:1] == ["centroid"] and words[-1] in ("0", "1", "2"):
            axes = words[-1:]
        if len(axes) == 1:
            found[tuple(word for word in words if word != axes[0])][axes[0]] = i
    ranked: dict[int, list[list[int]]] = defaultdict(list)
    for stem, axes_at in found.items():
        # scikit-image counts its axes from the slowest, and MATLAB from 1 and from x.
        order = "210" if "0" in axes_at else "xyz12"
        chosen = [axes_at[axis] for axis in order if axis in axes_at]
        is_place = any(map(_PLACE.search, stem)) or all(map(_NEUTRAL.fullmatch, stem))
        if len(chosen) > 1 and is_place:
            ranked[
                len({"m", "mass", "weighted", "local", "intensity", "shape"} & set(stem))
            ].append(chosen)
    return ranked[min(ranked)] if ranked else []


def read_centroids(sheet: Sheet, options: Options) -> Cells:
    header = (
        any(map(is_name, sheet.rows[0].cells[1:])) if options.header is None else options.header
    )
    sheet.require_rectangle()
    names, rows = sheet.rows[0].cells if header else [], sheet.rows[header:]
    if header:
        columns.require_one_group(sheet, names, rows)
        axes = _axes(sheet, names, options.coordinates)
        keys = columns.id_columns(sheet, names, options.id_column)
    else:
        firsts, width = [row.cells[0] for row in rows], len(rows[0].cells)
        has_ids = (
            width > 2
            and len(set(firsts)) == len(rows)
            and not any(map(columns.is_fractional, firsts))
        )
        axes, keys = list(range(has_ids, width)), [0] * has_ids
    if len(axes) not in (2, 3) or len(rows) < 2:
        raise sheet.fail(
            "centroids need two or three columns of coordinates, and two rows or more. Name the "
            "columns in a header, and choose them with coordinates=."
        )
    ids = [str(i + 1) for i in range(len(rows))]
    if keys:
        ids = max((columns.ids_in(rows, i) for i in keys), key=lambda ids: len(set(ids)))
        columns.require_distinct(sheet, names, rows, ids)
    place = {name: i for i, name in enumerate(ids)}
    ordered = in_order(sheet.path, ids)
    points = np.array(sheet.numbers(rows, axes))[[place[name] for name in ordered]]
    points = points[:, :2] if len(axes) == 3 and not np.ptp(points[:, 2]) else points
    try:
        links = neighbours_within_outline(points, ordered)
    except JaxfilterError as error:
        raise sheet.fail(f"{error} If it holds several images, choose one with rows=.") from None
    return centred_cells("a table of centroids", links, Anatomy(points, tuple(ordered)))


def centred_cells(read_as: str, links: scipy.sparse.csr_array, anatomy: Anatomy) -> Cells:
    points = np.asarray(anatomy.positions, float)
    return Cells(read_as, links, anatomy, lambda: Volumes(*voronoi_cells(points, links)))


def _axes(sheet: Sheet, names: list[str], given: Sequence[str] | None) -> list[int]:
    if given is not None:
        chosen = given.split(",") if isinstance(given, str) else given
        return [columns.named(sheet, names, name) for name in chosen]
    if len(found := coordinate_columns(names)) != 1:
        offered = [names[i] for axes in found for i in axes] or names
        raise sheet.fail(
            f"which columns hold the centroids? Name them with coordinates=: {listing(offered)}."
        )
    return found[0]
