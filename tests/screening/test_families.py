"""Enumerating families of networks."""

import itertools

import networkx as nx
import numpy as np
import pytest

import jaxfilter as jf


@pytest.mark.parametrize(("given", "count"), [((2, 2), 21), ((3, 3), 1934), ((3, 2), 5670)])
def test_counts(given, count):
    assert len(jf.networks(*given)) == count


def by_networkx(nodes, roles, keep):
    """The number of classes, by testing isomorphism."""
    found = []
    for entries in itertools.product((0, 1, -1), repeat=nodes**2):
        if keep(signs := np.reshape(entries, (nodes, nodes))):
            graph = nx.DiGraph(signs.T)
            nx.set_node_attributes(graph, dict(enumerate(roles)), "role")
            if nx.is_strongly_connected(graph) and not any(
                nx.is_isomorphic(graph, other, dict.__eq__, dict.__eq__) for other in found
            ):
                found.append(graph)
    return len(found)


def test_restrictions():
    family = jf.networks(3, 2, require=["A->B"], forbid=["C-C", "B->A"], edges=(3, 4))

    def keep(signs):
        return (
            signs[1, 0] == 1 and not signs[2, 2] and signs[0, 1] < 1 and np.count_nonzero(signs) < 5
        )

    assert len(family) == by_networkx(3, "ddn", keep) and all(map(keep, family.signs))
    assert len(jf.networks(2, 1, contact=1)) == by_networkx(2, "dc", lambda _: True)
    assert len(jf.networks(5, edges=5)) == 8  # necklaces of five beads in two colours


def test_a_network_is_an_ordinary_model(tmp_path):
    family = jf.networks(signs=[[1, -1], [1, 0]], ranges={"D": 20, "K_A_B": (1, 4)})
    jf.save_model(model := family[-1], tmp_path / "m.toml")
    assert jf.load_model(tmp_path / "m.toml") == model and len(list(family)) == 1
    assert model.description == "A->A, A->B, B-|A"
    assert [model.params[name] for name in ("D_A", "D_B", "K_A_B")] == [1, 20, 2]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"nodes": 4}, "limit is 3,000,000"),
        ({"nodes": 6}, "limit is"),
        ({"nodes": 7}, "up to 6"),
        ({"nodes": 2, "diffusing": 3}, "3 diffusing"),
        ({}, "number of nodes"),
        ({"nodes": 2, "require": "A=>B"}, "no edge"),
        ({"nodes": 2, "require": "A->C"}, "Unknown node"),
        ({"nodes": 2, "require": "A->B", "forbid": "A-B"}, "Drop one"),
        ({"nodes": 2, "edges": 1}, "Drop one"),
        ({"signs": [[2]]}, "square matrices"),
        ({"signs": [[1]], "edges": 1}, "either"),
        ({"nodes": 2, "ranges": {"rates": 1}}, "Did you mean 'rate'"),
        ({"nodes": 2, "ranges": {"K": (0, 1)}}, "positive"),
        ({"nodes": 2, "ranges": {"K": (2, 1)}}, "low < high"),
    ],
)
def test_errors(options, message):
    with pytest.raises(jf.JaxfilterError, match=message):
        jf.networks(**options)
