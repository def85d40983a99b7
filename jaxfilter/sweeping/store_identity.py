"""Tell whether a store was begun by this same sweep, perhaps on another kind of processor."""

import json
import math
from collections.abc import Mapping

import numpy as np

from jaxfilter.cell.evaluate import evaluate, signal_name
from jaxfilter.cell.parser import parse
from jaxfilter.sweeping.dataset import FORMAT, DatasetLayout

# Logarithmic ranges and samples come from pow and log, whose last bits differ between processors.
_LAST_BITS = 1e-12

_ARITHMETIC = ("number", "name", "sum", "product", "neg", "over", "laplacian")
Json = dict | list | str | float | None


def in_present_format(record: dict) -> dict:
    """Migrate a store's attributes.

    Format 1 had no choice of steady state, and took Newton's root.
    """
    if record.get("format_version") == 1:
        return record | {"format_version": FORMAT, "steady": "nearest"}
    return record


def differences(layout: DatasetLayout, record: dict, coords: Mapping[str, np.ndarray]) -> list[str]:
    """List the attributes in which a store, with its coordinates, differs from this sweep."""
    ours = layout.attrs
    differing = {key for key in ours if record.get(key) != ours[key]} - {"jaxfilter_version"}
    if not {"tissue_digest", "tissue_outline"} <= differing:
        differing -= {"tissue_digest", "tissue_outline"}
    if _same_model(*(json.loads(r.get("model_definition", "0")) for r in (ours, record))):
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


def _same_model(first: Json, second: Json) -> bool:
    """Compare two stored models. The same rates may be written in two ways, as by an SBML file."""
    if not (isinstance(first, dict) and isinstance(second, dict)):
        return first == second
    if not (first["equations"] and second.get("equations")):
        return _close(first, second)
    if not _close(first | {"equations": None}, second | {"equations": None}):
        return False
    ours, theirs = first["equations"], second["equations"]
    return list(ours) == list(theirs) and all(_agree(ours[k], theirs[k]) for k in ours)


def _agree(first: str, second: str) -> bool:
    """Return whether two expressions are equal at random values of every name and signal."""
    if first == second:
        return True
    rng, trees = np.random.default_rng(0), [parse(text, "a store") for text in (first, second)]
    nodes = [node for tree in trees for node in tree.walk()]
    if any(node.op not in _ARITHMETIC for node in nodes):
        return False  # a switch or a threshold might differ where no sample falls
    values = {signal_name(n) if n.args else n.text: rng.uniform(0.5, 2, 16) for n in nodes}
    ours, theirs = (evaluate(tree, values, np) for tree in trees)
    return np.allclose(ours, theirs, _LAST_BITS, 0)


def _close(first: Json, second: Json) -> bool:
    """Compare two JSON values, allowing numbers to differ in their last bits."""
    if isinstance(first, dict) and isinstance(second, dict):
        return list(first) == list(second) and all(_close(first[k], second[k]) for k in first)
    if isinstance(first, float) and isinstance(second, float):
        return math.isclose(first, second, rel_tol=_LAST_BITS)
    return first == second
