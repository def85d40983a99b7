"""Whether a store was begun by this same sweep, perhaps on another kind of processor."""

import json
import math
from collections.abc import Mapping

import numpy as np

from jaxfilter.sweeping.dataset import FORMAT, Layout

# Logarithmic ranges and samples come from pow and log, whose last bits differ between processors.
_LAST_BITS = 1e-12

Json = dict | list | str | float | None


def in_present_format(record: dict) -> dict:
    """Format 1 had no choice of steady state, and took Newton's root."""
    if record.get("format_version") == 1:
        return record | {"format_version": FORMAT, "steady": "nearest"}
    return record


def differences(layout: Layout, record: dict, coords: Mapping[str, np.ndarray]) -> list[str]:
    """The entries in which a store's record, with its coordinates, is not this sweep's."""
    ours = layout.attrs
    differing = {key for key in ours if record.get(key) != ours[key]} - {"jaxfilter_version"}
    if not {"tissue_digest", "tissue_outline"} <= differing:
        differing -= {"tissue_digest", "tissue_outline"}
    if _close(*(json.loads(r.get("model_definition", "0")) for r in (ours, record))):
        differing -= {"model_definition"}
    dims, names, _ = json.loads(ours["points"])
    if json.loads(record.get("points", "[]"))[:2] == [dims, names] and all(
        name in coords
        and coords[name].shape == (values := layout.coords[name][1]).shape
        and np.allclose(
            coords[name], values, _LAST_BITS, 1e-15 * np.abs(values).max() * (values.min() <= 0)
        )
        for name in names
    ):
        differing -= {"points"}
    return sorted(differing)


def _close(first: Json, second: Json) -> bool:
    if isinstance(first, dict) and isinstance(second, dict):
        return list(first) == list(second) and all(_close(first[k], second[k]) for k in first)
    if isinstance(first, float) and isinstance(second, float):
        return math.isclose(first, second, rel_tol=_LAST_BITS)
    return first == second
