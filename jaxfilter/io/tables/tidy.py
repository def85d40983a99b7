"""Write fields as a tidy table, with a row for each cell at each time."""

import itertools
from collections.abc import Iterator, Mapping

import numpy as np

from jaxfilter.errors import JaxfilterError
from jaxfilter.io.files import PathLike
from jaxfilter.io.tables.writing import write_csv
from jaxfilter.tissue.geometry import Geometry

_CELLS_AT_ONCE = 65_536  # bounds the memory for rows that are held as Python objects


def write_tidy(
    path: PathLike,
    fields: Mapping[str, np.ndarray],
    cells: Geometry | None,
    times: np.ndarray | None,
) -> None:
    """Write each cell's id, position, time and values as CSV.

    Positions are headed position_x and so on, because x and y are common names of states.
    """
    if cells is None or not cells.has_cells:
        raise JaxfilterError("A tidy table needs a tissue of cells, for their ids and positions.")
    shape = cells.shape if times is None else (times.size, *cells.shape)
    for name, values in fields.items():
        if values.shape != shape:
            raise JaxfilterError(
                f"{name} has shape {values.shape}, but the table needs {shape}. Frames need "
                "times=, with one time for each."
            )
    positions = np.zeros((cells.size, 0)) if cells.positions is None else cells.positions
    positions = positions.reshape(cells.size, -1)
    unit = [cells.unit] if cells.unit and positions.size else []
    header = ["id", *(f"position_{axis}" for axis in "xyz"[: positions.shape[1]])]
    header += ["length_unit"] * len(unit) + ["time"] * (times is not None)
    for name in fields:
        while name in header:
            name += "_value"
        header.append(name)
    ids = cells.anatomy.ids or range(cells.size)
    frames = [values.reshape(-1, cells.size) for values in fields.values()]

    def rows() -> Iterator[tuple]:
        moments = [[]] if times is None else times.reshape(-1, 1).tolist()
        firsts = range(0, cells.size, _CELLS_AT_ONCE)
        for (frame, moment), first in itertools.product(enumerate(moments), firsts):
            part = slice(first, first + _CELLS_AT_ONCE)
            same = map(itertools.repeat, unit + moment)
            values = (each[frame, part].astype(float).tolist() for each in frames)
            yield from zip(ids[part], *positions[part, :3].T.tolist(), *same, *values, strict=False)

    write_csv(path, header, rows())
