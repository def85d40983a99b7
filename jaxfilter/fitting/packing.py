"""Pack a pytree into one flat array, since one transfer to the device is quicker than many."""

import math
from types import ModuleType
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxfilter.runtime.tracing import real_dtype


class TreeLayout(NamedTuple):
    """The structure, shapes and dtypes from which a packed pytree is rebuilt."""

    structure: jax.tree_util.PyTreeDef
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def outline(self) -> tuple:
        """Return the tree with a `ShapeDtypeStruct` for each leaf."""
        return self.structure.unflatten(map(jax.ShapeDtypeStruct, self.shapes, self.dtypes))

    def unpack(self, numbers: Float[Array | np.ndarray, " number"]) -> tuple:
        leaves, first = [], 0
        for shape, dtype in zip(self.shapes, self.dtypes, strict=True):
            last = first + math.prod(shape)
            leaves.append(numbers[first:last].reshape(shape).astype(dtype, copy=False))
            first = last
        return jax.tree.unflatten(self.structure, leaves)


def layout_of(tree: tuple) -> TreeLayout:
    """Return the layout of a tree of arrays, or of their shapes."""
    leaves, structure = jax.tree.flatten(tree)
    return TreeLayout(structure, tuple(x.shape for x in leaves), tuple(x.dtype for x in leaves))


def pack(tree: tuple, xp: ModuleType) -> Array:
    """Concatenate the flattened leaves. `xp` is `numpy` on the host, or `jax.numpy` in a trace."""
    return xp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(tree)], dtype=real_dtype())


def pack_as_reals(tree: tuple) -> tuple[TreeLayout, Float[np.ndarray, " number"]]:
    """Pack any numbers on the host. Each is unpacked as a float, so that no value recompiles."""
    leaves, structure = jax.tree.flatten(tree)
    arrays, dtype = list(map(np.asarray, leaves)), real_dtype()
    layout = TreeLayout(structure, tuple(array.shape for array in arrays), (dtype,) * len(arrays))
    return layout, np.concatenate(arrays, axis=None, dtype=dtype)
