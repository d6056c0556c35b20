"""Connected components above one batch: the answer if unlisted pairs are free and all others edges.

The pivot's clusters are connected, so only the links between them matter. In each round every
cluster joins the first of itself and its neighbours in a random order, which removes a fixed share
of them on average. One task unites what is then left.
"""

from functools import partial
from itertools import count
from typing import NamedTuple

import numpy as np

from bcc_spark.core.arrays import best_by, components, components_up_to, encode, lookup, sum_pairs
from bcc_spark.core.dataflow.plans import Plan, Run, Saved
from bcc_spark.core.dataflow.shard import Shard, Ticket, keep_answers, take
from bcc_spark.core.hashing import hash_longs, hash_pairs
from bcc_spark.core.jit import Array
from bcc_spark.core.progress import Progress
from bcc_spark.solve.kernel.building import LEFT
from bcc_spark.solve.shards import census
from bcc_spark.solve.shards.graph import Labels, Part
from bcc_spark.solve.shards.sharded_graph import GRAPH, ShardedGraph, needs


class Adjacent(NamedTuple):
    """A link between two clusters, at the home of ``cluster``. Each is listed from both ends."""

    cluster: Array
    other: Array


class _Absorbed(NamedTuple):
    """A label of the pivot phase that is now part of ``cluster``, at that one's home."""

    cluster: Array
    label: Array


class Merged(NamedTuple):
    """The cluster that another has joined."""

    cluster: Array
    into: Array


class ComponentQuestion(NamedTuple):
    """A label whose component a shard wants to know."""

    label: Array


class OpenLinks(NamedTuple):
    """How many ends of links are still between two clusters."""

    links: int


class Cut(NamedTuple):
    """A report that a component was too large, and was cut."""

    times: int


def _home(shard: Shard, clusters: Array) -> Array:
    return census.home_of(clusters, shard.count)


def _distinct(cluster: Array, other: Array) -> Adjacent:
    differ = cluster != other
    return Adjacent(*sum_pairs(cluster[differ], other[differ], differ[differ])[:2])


def _send(shard: Shard, links: Adjacent) -> None:
    shard.send(links, to=_home(shard, links.cluster))
    shard.report(OpenLinks(len(links.cluster)))


@needs(GRAPH)
def link(part: Part) -> None:
    """Send the edges between clusters to their homes, and ask for each label's component."""
    label = census.hear_labels(part)
    census.report_bonus(part, label, LEFT)
    for pairs in part.pairs_once():
        pairs = take(pairs, pairs.bonus > part.miss)
        links = _distinct(label[pairs.node], label[pairs.other])
        _send(part.shard, links)
        _send(part.shard, Adjacent(links.other, links.cluster))
    labels, cluster = encode(label[: part.size])
    part.shard.ask(ComponentQuestion(labels), to=_home(part.shard, labels), asker=cluster)


def _start(shard: Shard) -> None:
    labels = encode(shard.receive(ComponentQuestion).label)[0]
    shard.keep(_Absorbed(labels, labels))


def renamed(joined: Merged, clusters: Array) -> Array:
    """Replace those of the clusters that have joined another by that one."""
    moved = lookup(joined.cluster, joined.into - joined.cluster, clusters)
    return np.asarray(clusters + moved)


def _choose(salt: int, shard: Shard) -> None:
    """Let each cluster join the first of itself and its neighbours, in a random order."""
    links = _distinct(*shard.receive(Adjacent))
    clusters, code = encode(links.cluster)
    first = links.other[best_by(code, len(clusters), hash_longs(links.other, salt))]
    into = np.where(hash_longs(first, salt) < hash_longs(clusters, salt), first, clusters)
    shard.keep(Merged(clusters, into))
    turned = Adjacent(links.other, into[code])
    shard.send(turned, to=_home(shard, turned.cluster))


def _contract(shard: Shard) -> None:
    """Rename the near end of each link. The other end has its new name already."""
    joined = shard.receive(Merged)
    links = shard.receive(Adjacent)
    absorbed = shard.receive(_Absorbed)
    _send(shard, _distinct(renamed(joined, links.cluster), links.other))
    now = renamed(joined, absorbed.cluster)
    shard.send(_Absorbed(now, absorbed.label), to=_home(shard, now))


def _gather(shard: Shard) -> None:
    links = shard.receive(Adjacent)
    shard.send(take(links, links.cluster < links.other), to=0)


def _unite(most: int | None, salt: int, shard: Shard) -> None:
    """Find the components of the remaining links, in one task."""
    links = shard.receive(Adjacent)
    if most is not None:
        links = take(links, np.argsort(hash_longs(hash_pairs(*links), salt)))
    clusters, code = encode(np.concatenate(links))
    first, second = np.split(code, 2)
    root = components(len(clusters), first, second)
    if most is not None and np.bincount(root).max(initial=0) > most:
        root = components_up_to(most, len(clusters), first, second)
        shard.report(Cut(1))
    shard.send(Merged(clusters, clusters[root]), to=_home(shard, clusters))


def _send_back(shard: Shard) -> None:
    absorbed = shard.receive(_Absorbed)
    final = Merged(absorbed.label, renamed(shard.receive(Merged), absorbed.cluster))
    shard.send(final, to=_home(shard, absorbed.label))


def _answer(shard: Shard) -> None:
    shard.reply(
        ComponentQuestion,
        Labels(renamed(shard.receive(Merged), shard.receive(ComponentQuestion).label)),
    )


def relabelled(merged: Plan, linked: Saved) -> Plan:
    """Plan the new ``Labels``, from ``Merged`` at the homes of the clusters that have changed."""
    return Run(
        partial(keep_answers, Labels), Run(_answer, merged, linked(ComponentQuestion, Ticket))
    )


def grouped(
    graph: ShardedGraph, linked: Saved, progress: Progress, most: int | None = None, salt: int = 0
) -> tuple[Plan, list[Saved]]:
    """Plan each cluster's component as ``Merged``, from what ``link`` sent. Also return the saved
    steps to drop once that plan has run.

    With ``most``, a component of more clusters is cut into groups of about that size.
    """
    runner, now = graph.runner, linked
    absorbed: Plan = Run(_start, linked(ComponentQuestion))
    for number in count(1):
        links = now.total(OpenLinks).links // 2
        if links <= graph.terms.block_pairs:
            break
        progress.report(f"components, {links:,} links left", 1 - 1 / number)
        chosen = Run(partial(_choose, number), now(Adjacent))
        spent = now
        now = runner.save("contract", Run(_contract, chosen, absorbed))
        absorbed = now(_Absorbed)
        if spent is not linked:  # That holds the questions, which are answered last.
            runner.drop(spent)
    if most:  # The clusters have grown by as much as the links have become fewer.
        first_links = max(1, linked.total(OpenLinks).links // 2)
        most = 1 + most * links // first_links
    united = Run(partial(_unite, most, salt), Run(_gather, now(Adjacent)))
    return Run(_send_back, united, absorbed), [linked] if now is linked else [linked, now]


def connect(graph: ShardedGraph, labels: Saved, progress: Progress) -> tuple[Saved, int]:
    """Return the ``Labels`` of the components, given labels whose clusters each lie within one.

    Also return the loss of the given labels, if unlisted pairs are free.
    """
    told = graph.run(census.tell_labels, labels(Labels))
    linked = graph.runner.save("link clusters", graph.run(link, told))
    merged, spent = grouped(graph, linked, progress)
    saved = graph.runner.save("components", relabelled(merged, linked))
    graph.runner.drop(*spent)
    return saved, census.reported_loss(graph, linked)
