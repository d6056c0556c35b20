"""Between cuts of equal cost, a record stays with its more specific key.

A household shares an email, and a rule keeps two of its members apart. A copy of one of them then
has one edge to that email and one to their phone, and cutting either costs the same. The phone
says more, since fewer records hold it and the rule does not run through it. So the search gets
weights that are a hair heavier for such edges. The cost is always counted on the true weights.
"""

import numpy as np

from bcc_spark.core.arrays import find, spans
from bcc_spark.core.caps import APART
from bcc_spark.core.jit import Array
from bcc_spark.solve.kernel.graph import Graph

#: A nudge is at most about this share of a typical edge's weight.
_HAIR = 2**-16


def _is_disputed(graph: Graph, node: Array, is_edge: Array) -> Array:
    """Tell which nodes have edges to both ends of a cannot-link."""
    is_disputed = np.zeros(graph.size, bool)
    rules = np.flatnonzero(graph.rule == APART)
    if not len(rules):
        return is_disputed
    one, other, degree = node[rules], graph.neighbour[rules], graph.degree
    is_shorter = degree[one] <= degree[other]  # So that a hub's list is not walked for each rule.
    one = one[is_shorter]
    other = other[is_shorter].astype(np.int64)
    rule, entry = spans(graph.start[one], degree[one])
    rule, entry = rule[is_edge[entry]], entry[is_edge[entry]]
    of_others = np.flatnonzero(np.isin(node, other) & is_edge)
    edges = node[of_others].astype(np.int64) << 32 | graph.neighbour[of_others]
    shared = graph.neighbour[entry]
    is_disputed[shared[find(edges, other[rule] << 32 | shared) >= 0]] = True
    return is_disputed


def favouring_specific_keys(graph: Graph, earlier: Array | None = None) -> Graph:
    """Nudge the weights.

    Edges inside an ``earlier`` cluster gain most, so that no old node moves for a tie.
    """
    weight = graph.weights()
    is_edge = weight > 0
    if not is_edge.any():
        return graph
    node = graph.nodes_of_entries()
    other = graph.neighbour
    specificity = 1 / graph.edge_totals()[0].clip(1)
    is_disputed = _is_disputed(graph, node, is_edge)
    nudge = (specificity[node] + specificity[other]) * ~(is_disputed[node] | is_disputed[other])
    if earlier is not None:
        nudge += 2 * (earlier[node] == earlier[other])
    hair = _HAIR * float(np.median(weight[is_edge]))
    return graph._replace(bonus=graph.bonus + (hair * nudge * is_edge).astype(np.int64))
