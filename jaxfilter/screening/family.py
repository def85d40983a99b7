"""`networks`: a family of small gene networks, and the ranges of their parameters."""

import dataclasses
import re
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import ArrayLike

from jaxfilter.cell.model import Labels, Model
from jaxfilter.cell.text_models import text_model
from jaxfilter.errors import JaxfilterError, match_name
from jaxfilter.screening.kinetics import NAMES, Kinetics
from jaxfilter.screening.topologies import Allowed, Signs, enumerate_networks
from jaxfilter.validation import arguments

Ranges = Mapping[str, float | tuple[float, float]]

_RANGES = {
    "basal": (1e-3, 0.1),
    "rate": (0.1, 10),
    "decay": (0.01, 1),
    "K": (0.01, 1),
    "D": (1e-3, 1e3),
}
_ARROWS = {"->": [False, False, True], "-|": [True, False, False], "-": [True, False, True]}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Family:
    """A family of gene networks with shared kinetics, as `networks` returns it.

    It is a sequence: `family[i]` is a `Model`.

    Attributes:
        signs: an array [network, target, source], which is 1 to activate, -1 to inhibit, or 0.
        ranges: the (low, high) of each parameter. A network ignores the K of an edge that it lacks.

    Examples:
        >>> import jaxfilter as jf
        >>> family = jf.networks(2)
        >>> print(len(family), family.signs.shape, family[0].states)
        21 (21, 2, 2) ('A', 'B')
    """

    signs: Signs
    ranges: dict[str, tuple[float, float]]
    _kinetics: Kinetics

    def __len__(self) -> int:
        """Count the networks.

        Returns:
            How many the family has.
        """
        return len(self.signs)

    def __getitem__(self, index: int) -> Model:
        """Make one network's model.

        Args:
            index: its position in the family. A negative one counts from the end.

        Returns:
            A `Model`, with each parameter at the geometric mean of its range.
        """
        index = arguments.as_position(index, len(self), "network")
        middle = {name: (low * high) ** 0.5 for name, (low, high) in self.ranges.items()}
        labels = Labels(f"network-{index}", self.describe(index), "A", "basal_A")
        return text_model(self._kinetics.equations(self.signs[index]), {}, middle, {}, labels)

    def describe(self, index: int) -> str:
        """Write out one network's edges.

        Args:
            index: its position in the family.

        Returns:
            Text such as "A->A, A->B, B-|A", where -> activates and -| inhibits.

        Raises:
            JaxfilterError: if there is no such network.

        Examples:
            >>> import jaxfilter as jf
            >>> print(jf.networks(signs=[[1, -1], [1, 0]]).describe(0))
            A->A, A->B, B-|A
        """
        signs = self.signs[arguments.as_position(index, len(self), "network")]
        edges = np.argwhere(signs.T)
        arrows = {1: "->", -1: "-|"}
        return ", ".join(NAMES[j] + arrows[signs[i, j]] + NAMES[i] for j, i in edges)

    def __repr__(self) -> str:
        kinetics = self._kinetics
        return (
            f"{len(self):,} networks of {kinetics.nodes} nodes, {kinetics.diffusing} diffusing"
            + f", {kinetics.contact} by contact" * bool(kinetics.contact)
            + ", competitive" * kinetics.competitive
        )


def kinetics_of(family: Family) -> Kinetics:
    if not isinstance(family, Family):
        raise JaxfilterError(
            f"Expected a family, not {type(family).__name__}. Get one from jf.networks(3)."
        )
    return family._kinetics  # noqa: SLF001


def networks(
    nodes: int | None = None,
    diffusing: int | None = None,
    *,
    contact: int = 0,
    require: Sequence[str] = (),
    forbid: Sequence[str] = (),
    edges: int | tuple[int, int] | None = None,
    signs: ArrayLike | None = None,
    hill: float = 2,
    competitive: bool = False,
    ranges: Ranges | None = None,
) -> Family:
    r"""List every strongly connected signed network of nodes A, B, C..., once up to relabelling.

    Each node $x$ follows

    $$
    dx/dt = basal + rate \prod_j H_j - decay \cdot x + transport
    $$

    where, with $u_j = (x_j / K)^{hill}$, $H_j$ is $u_j / (1 + u_j)$ for an activator and $1 / (1 +
    u_j)$ for an inhibitor.

    Args:
        nodes: how many, up to six. Beyond three, restrict the edges or give `signs`.
        diffusing: how many of the first nodes diffuse; by default, all but those in contact.
        contact: how many of the next act through the mean of the neighbouring cells.
        require: edges that must be there, as "A->B" (activates), "A-|B" (inhibits) or "A-B"
            (either).
        forbid: edges that must not be there, written in the same way.
        edges: their number, or its least and most. Self-loops count.
        signs: your own matrices [network, target, source], in place of a listing.
        hill: the Hill coefficient.
        competitive: whether regulators share one site. The product then becomes the sum of the
            activators' u (or 1, if there are none) over 1 + the sum of all u.
        ranges: (low, high) or one value, by name ("K_A_B" is for A's action on B) or by kind:
            "basal" (0.001, 0.1), "rate" (0.1, 10), "decay" and "K" (0.01, 1), and "D" (0.001,
            1000), which leaves D_A at 1. Sets are drawn evenly in the logarithm.

    Returns:
        A `Family` for `screen`, with the sparsest networks first.

    Raises:
        JaxfilterError: if no network meets the conditions, there are too many to look through, or
            an edge or range is not valid.

    Examples:
        >>> import jaxfilter as jf
        >>> print(jf.networks(2, diffusing=2))
        21 networks of 2 nodes, 2 diffusing
    """
    if nodes is not None or signs is None:
        nodes = arguments.whole_number(nodes, "The number of nodes")
    own = None if signs is None else _checked_signs(signs, nodes)
    size = nodes or 0 if own is None else own.shape[1]
    require = arguments.as_names(require, "The required edges")
    forbid = arguments.as_names(forbid, "The forbidden edges")
    touching = arguments.whole_number(contact, "The number of nodes in contact", 0)
    spreading = max(size - touching, 0) if diffusing is None else diffusing
    spreading = arguments.whole_number(spreading, "The number of diffusing nodes", 0)
    if size > len(NAMES) or not 0 < spreading + touching <= size:
        raise JaxfilterError(
            f"A network has up to {len(NAMES)} nodes, and from one to all of them diffuse or "
            f"signal by contact; not {size}, with {spreading} diffusing and {touching} in contact."
        )
    hill = arguments.positive(hill, "The Hill coefficient")
    kinetics = Kinetics(
        size, spreading, touching, hill, arguments.as_flag(competitive, "competitive")
    )
    bounds = _ranges(kinetics, {} if ranges is None else ranges)
    if own is not None and (require or forbid or edges is not None):
        raise JaxfilterError("Give either your own signs=, or require=, forbid= and edges=.")
    if own is None:
        allowed = _allowed(kinetics, require, forbid)
        own = enumerate_networks(allowed, kinetics.roles, _edge_range(edges, size))
    if not len(own):
        raise JaxfilterError("No strongly connected network meets these conditions. Drop one.")
    own.flags.writeable = False
    return Family(own, bounds, kinetics)


def _checked_signs(signs: ArrayLike, nodes: int | None) -> Signs:
    try:
        given = np.array(arguments.unmasked(signs), float, ndmin=3)
    except (TypeError, ValueError):
        given = np.zeros(0)
    size = nodes or given.shape[-1]
    if not given.size or given.shape[1:] != (size, size) or not np.isin(given, (-1, 0, 1)).all():
        raise JaxfilterError(
            "The signs are square matrices of 1, -1 and 0, with a row for each target and a column "
            f"for each source{f', of {nodes} nodes' if nodes else ''}."
        )
    return given.astype(np.int8)


def _edge_range(edges: int | tuple[int, int] | None, nodes: int) -> tuple[int, int]:
    given = arguments.as_numbers((0, nodes**2) if edges is None else edges, "The number of edges")
    pair = given.ravel().tolist() * (1 if given.ndim else 2)
    counts = [arguments.whole_number(count, "A number of edges", 0) for count in pair]
    if len(counts) != 2:
        raise JaxfilterError(f"Give the number of edges, or its least and most, not {edges!r}.")
    return max(counts[0], nodes * (nodes > 1)), counts[1]  # fewer cannot connect the nodes


def _allowed(kinetics: Kinetics, require: Sequence[str], forbid: Sequence[str]) -> Allowed:
    """Return which signs each edge may have, under the `require` and `forbid` of `networks`."""
    allowed = np.ones((kinetics.nodes, kinetics.nodes, 3), bool)
    for given, is_wanted in ((require, True), (forbid, False)):
        for text in given:
            if not (edge := re.fullmatch(r"\s*(\w+)\s*(->|-\||-)\s*(\w+)\s*", text)):
                raise JaxfilterError(
                    f'{text!r} is no edge. Write "A->B" to activate, "A-|B" to inhibit, or "A-B".'
                )
            ends = (match_name(edge[i], kinetics.names, "node") for i in (1, 3))
            source, target = map(NAMES.index, ends)
            allowed[target, source] &= np.array(_ARROWS[edge[2]]) == is_wanted
    return allowed


def _ranges(kinetics: Kinetics, given: Ranges) -> dict[str, tuple[float, float]]:
    """Return the checked range of every parameter, from the defaults and those given."""
    chosen: dict[str, tuple[float, float]] = {**_RANGES, "D_A": (1, 1)}
    for key, value in arguments.as_mapping(given, "The ranges", '{"K": (0.1, 1)}').items():
        name = match_name(key, [*_RANGES, *kinetics.parameters], "parameter, or kind of parameter,")
        ends = arguments.as_numbers(value, f"The range of {name}").ravel().tolist()
        low, high = (ends[0],) * 2 if len(set(ends)) == 1 else arguments.as_bounds(ends, name)
        chosen[name] = arguments.positive(low, f"A bound of {name}"), high
    pairs = {k: chosen.get(k) or chosen[k.partition("_")[0]] for k in kinetics.parameters}
    return {name: (float(low), float(high)) for name, (low, high) in pairs.items()}
