"""PivotBiCluster on shards, in rounds, with exactly the result of the sequential algorithm.

That algorithm visits the left nodes in the order of their keys. Each either joins an earlier pivot,
stays alone, or becomes a pivot and *owns* its right neighbours that are still free. This is the
node's *fate*, and it depends only on earlier nodes (see ``solve.kernel.pivot``). Each shard holds
one range of keys, so its nodes wait only for earlier shards.

A left node is *open* until its fate is certain. A round has two steps. First, right nodes hear the
fates of their neighbours, and answer who owns them. Then each shard walks its open left nodes in
order, and decides those that it can. There are three kinds of round:

* In a *fixpoint* round the walk also uses the guessed fates of earlier shards' open nodes, which
  stop changing after a few rounds.
* In a *broadcast* round the driver solves the first batch of open nodes, and sends every shard the
  owners.
* In a *kernel* round, the last, all open nodes fit one batch, and one task walks them.

A mirrored left node is never open: see ``mirrors.fates``.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from bcc_spark.core.arrays import factorize, find, offsets
from bcc_spark.core.dataflow.plans import Plan, Run, Saved
from bcc_spark.core.dataflow.shard import Shard, take
from bcc_spark.core.jit import NONE, Array
from bcc_spark.core.progress import Progress
from bcc_spark.solve.kernel.building import LEFT, RIGHT
from bcc_spark.solve.kernel.pivot import (
    Claims,
    Edges,
    Fates,
    Owners,
    claims,
    left_edges,
    walk,
    walk_and_own,
)
from bcc_spark.solve.shards.graph import Labels, Outgoing, Part
from bcc_spark.solve.shards.mirrors import fates as mirrored
from bcc_spark.solve.shards.sharded_graph import BORDER, GRAPH, KEYS, OWN, ShardedGraph, needs

_LOWEST = -(2**63)
#: A lower bound on a key is all that waiting for it needs, so only its upper bits travel.
_DROPPED_BITS = 40
#: A broadcast table travels with the plan, so it stays small whatever the batch.
_MOST_BROADCAST_EDGES = 2_000_000
_MOST_SAVED_ROUNDS = 16
_HAS_OWNER, _WAITS = np.int8(1), np.int8(2)


class State(NamedTuple):
    """What the shards of its neighbours hear of a left node."""

    size: Array  #: See ``Fates.size``; a guess while the node is open.
    is_open: Array


class OwnState(State):
    """The ``State`` of a left node, kept at its home."""


class PivotJoin(NamedTuple):
    """A left node that has joined the cluster of a pivot."""

    node: Array
    pivot: Array


class News(NamedTuple):
    """Whether an ``Owner`` or a ``Wait`` follows, for every right node that a shard knows."""

    flags: Array


class Owner(NamedTuple):
    """The pivot that owns a right node, and how many right nodes it owns."""

    pivot: Array
    size: Array


class Wait(NamedTuple):
    """The first open left node that might still take a right node."""

    first_open: Array


class OpenEdge(NamedTuple):
    """An edge of an open left node.

    They come in order of that node, and the owner of the right node is given only if it is certain.
    """

    left: Array
    right: Array
    pivot: Array
    size: Array


class DecidedFate(NamedTuple):
    """The fate of a left node, as the task that walked all open nodes decided it."""

    node: Array
    cluster: Array
    size: Array


class Load(NamedTuple):
    """A shard's report after a round: the edges of its open nodes, and whether a guess changed."""

    shard: int
    open_edges: int
    has_changed: bool


def _heard_states(part: Part, is_first: bool) -> State:
    """Receive the states of the left nodes. In the first round, all are open."""
    if is_first:
        return State(np.zeros(len(part.side), np.int32), part.on(LEFT).astype(np.int32))
    return part.hear(State, LEFT, np.int32)


def _announce(part: Part, state: OwnState) -> None:
    """Tell the states of the own left nodes, for ``_claims`` in the next step."""
    part.tell(State(*state), LEFT)
    if mirrors := part.mirrors:
        keys = mirrors.before(part.own_nodes.key, mirrors.nodes.key)
        mirrors.send_home(claims(mirrors.graph, keys, *map(mirrors.before, state)))


def _claims(part: Part, state: State) -> Claims:
    """Find, for each own right node, the left nodes that own it or may yet.

    A mirrored node gets the earliest of its mirrors' claims.
    """
    claimed = claims(part.graph, part.keys, state.size, state.is_open)
    nodes = part.mirrors.at_home
    if len(nodes):
        pieces = part.mirrors.collect(Claims)
        column = np.arange(len(nodes))
        certain = pieces.pivot.argmin(axis=0)
        guessed = pieces.guess.argmin(axis=0)
        senders = Claims(certain, certain, guessed, guessed, pieces.first_open.argmin(axis=0))
        for field, piece, sender in zip(claimed, pieces, senders):
            field[nodes] = piece[sender, column]
    return claimed


def _comes_earlier(part: Part, border: Outgoing, keys: Array, is_told: Array) -> Array:
    """Mark the nodes of the border whose key lies before the shard that hears of them."""
    home = np.where(is_told, part.shard.home(keys), part.shard.count).astype(np.int32)
    return np.asarray(home[border.node] < border.shard)


def _send_owners(is_first: bool, with_guesses: bool, part: Part) -> None:
    """Tell each shard what is certain of its right nodes, and what earlier shards guess."""
    shard = part.shard
    state = _heard_states(part, is_first)
    shard.keep(take(OwnState(*state), np.flatnonzero(part.on(LEFT)[: part.size])))
    claimed = _claims(part, state)
    del state
    border = part.outgoing(RIGHT)
    # A guess matters only where it would beat the certain pivot, and only to later shards.
    may_guess = (claimed.guess < claimed.pivot) & with_guesses
    is_guess = _comes_earlier(part, border, claimed.guess, may_guess)
    # A right node without an open neighbour is of no interest to anyone.
    is_certain = (claimed.pivot != NONE) & (claimed.first_open != NONE)
    has_owner = is_guess | is_certain[border.node]
    waits = _comes_earlier(part, border, claimed.first_open, claimed.first_open < claimed.pivot)
    shard.send(News(has_owner * _HAS_OWNER + waits * _WAITS), to=border.shard)
    shard.send(Wait(claimed.first_open >> _DROPPED_BITS), border.shard[waits], border.node[waits])
    owners = Owner(
        np.append(claimed.pivot, claimed.guess), np.append(claimed.size, claimed.guessed_size)
    )
    border.node[is_guess] += part.size  # Guesses are the second half of ``owners``.
    shard.send(owners, to=border.shard[has_owner], picked=border.node[has_owner])


def _received_owners(part: Part) -> Owners:
    """Receive what ``_send_owners`` told of the right nodes."""
    shard = part.shard
    nodes = part.incoming(RIGHT)
    flags = shard.receive_column(News, np.int8)
    pivot, first_open = np.full((2, len(part.side)), NONE)
    known = Owners(pivot, np.zeros(len(part.side), np.int32), first_open)
    owned = nodes[flags & _HAS_OWNER > 0]
    known.pivot[owned], known.size[owned] = shard.receive(Owner)
    known.first_open[nodes[flags & _WAITS > 0]] = shard.receive(Wait).first_open << _DROPPED_BITS
    return known


def _open_edges(part: Part, state: OwnState) -> tuple[Array, Edges]:
    """Return the open left nodes of a shard, and their edges."""
    edges = left_edges(part.graph)
    nodes = np.flatnonzero(state.is_open)
    degree = np.diff(edges.start)
    start = np.append(0, degree[nodes].cumsum())
    right = edges.right[np.repeat(state.is_open > 0, degree)]
    own_right = edges.own_right[nodes] if part.one_table else edges.own_right
    return nodes, Edges(edges.keys[nodes], start, right, own_right)


def _record_fates(part: Part, state: OwnState, nodes: Array, fates: Fates, degree: Array) -> None:
    """Keep what a walk decided, report what is left, and tell the neighbours."""
    shard = part.shard
    is_open = fates.horizon != NONE
    has_changed = not np.array_equal(state.size[nodes], fates.size)
    state.size[nodes], state.is_open[nodes] = fates.size, is_open
    joins = ~is_open & (fates.cluster != part.own_nodes.key[nodes])
    shard.keep(PivotJoin(nodes[joins], fates.cluster[joins]))
    shard.report(Load(shard.number, int(degree[is_open].sum()), has_changed))
    _announce(part, state)


def _walk_open_nodes(part: Part, known: Owners, certain_to: int) -> None:
    """Decide the open nodes that can be. Owners up to the key ``certain_to`` are certain."""
    state = part.shard.receive(OwnState)
    nodes, edges = _open_edges(part, state)
    _record_fates(part, state, nodes, walk(edges, known, certain_to), np.diff(edges.start))


@needs(GRAPH, BORDER)
def _fixpoint(trusted: int, part: Part) -> None:
    """Walk with guesses, which count as certain in the shards up to ``trusted``."""
    certain_to = NONE if part.shard.number <= trusted else _LOWEST
    _walk_open_nodes(part, _received_owners(part), certain_to)


@needs(GRAPH, KEYS)
def _send_open_edges(room: dict[int, int] | None, part: Part) -> None:
    """Send the edges of the first open nodes that fit the shard's room, and at least one's."""
    shard = part.shard
    known = _received_owners(part)
    edges = _open_edges(part, shard.receive(OwnState))[1]
    end = edges.start[-1]
    if room is not None:
        fitting = np.searchsorted(edges.start, room.get(shard.number, -1), side="right") - 1
        least = np.searchsorted(edges.start, 1) if shard.number == min(room) else 0
        end = edges.start[min(max(fitting, least), len(edges.keys))]
    left = np.repeat(edges.keys, np.diff(edges.start))[:end]
    right = edges.right[:end]
    shard.send(OpenEdge(left, part.keys[right], known.pivot[right], known.size[right]), to=0)
    shard.forward(OwnState)


def _walk_open_edges(rows: OpenEdge, one_table: bool) -> tuple[DecidedFate, OpenEdge]:
    """Run the sequential algorithm on gathered edges.

    Return the fates of the left nodes, and the right nodes with their owners.
    """
    lefts, left = factorize(rows.left)
    rights, right = factorize(rows.right)
    known = Owners(*np.full((3, len(rights)), NONE))
    known.pivot[right], known.size[right] = rows.pivot, rows.size
    own_right = find(rights, lefts if one_table else lefts[:0])
    order = np.argsort(left, kind="stable")
    edges = Edges(lefts, offsets(left, len(lefts)), right[order], own_right)
    fates, owners = walk_and_own(edges, known)
    owned = OpenEdge(owners.pivot, rights, owners.pivot, owners.size)
    return DecidedFate(lefts, fates.cluster, fates.size), take(owned, owners.pivot != NONE)


def _decide_all(one_table: bool, shard: Shard) -> None:
    """Walk all open nodes in one task, and send each fate home."""
    decided = _walk_open_edges(shard.receive(OpenEdge), one_table)[0]
    shard.send(decided, to=shard.home(decided.node))
    shard.forward(OwnState)


@needs(OWN, BORDER)
def _accept_fates(part: Part) -> None:
    """Take over the fates that ``_decide_all`` sent."""
    decided = part.shard.receive(DecidedFate)
    state = part.shard.receive(OwnState)
    nodes = np.searchsorted(part.own_nodes.key[: len(state.size)], decided.node)
    state.is_open[:] = 0  # Those that were not sent have no edge, and stay alone.
    fates = Fates(decided.cluster, decided.size, horizon=np.full(len(nodes), NONE))
    _record_fates(part, state, nodes, fates, np.zeros(len(nodes), np.int64))


def _apply_broadcast(owned: OpenEdge, last: int, part: Part) -> None:
    """Walk, knowing that all left nodes up to the key ``last`` are solved, and own these."""
    known = _received_owners(part)
    row = find(owned.right, part.keys)
    is_owned = row >= 0
    known.pivot[is_owned] = owned.pivot[row[is_owned]]
    known.size[is_owned] = owned.size[row[is_owned]]
    first_open = known.first_open.clip(min(last + 1, NONE))
    _walk_open_nodes(part, known._replace(first_open=first_open), last)


def _broadcast(graph: ShardedGraph, answers: Plan, loads: list[Load], batch: int) -> Plan:
    """Solve the first batch of open nodes on the driver, and plan to apply the result."""
    room = {}
    for load in sorted(load for load in loads if load.open_edges):
        if batch > 0:
            room[load.shard] = batch
        batch -= load.open_edges
    prefix = graph.runner.fetch(graph.run(partial(_send_open_edges, room), answers), OpenEdge)
    owned = _walk_open_edges(prefix, graph.terms.one_table)[1]
    return graph.run(
        partial(_apply_broadcast, owned, int(prefix.left.max(initial=_LOWEST))), answers
    )


def _begin(assumed: mirrored.Pivots, part: Part) -> None:
    """Announce the first states: all nodes are open, but for the mirrored ones."""
    edges = left_edges(part.graph)
    is_open = ~part.is_mirrored[: len(edges.keys)]
    size = np.zeros(len(is_open), np.int64)
    size[~is_open] = [assumed.get(key, -1) + 1 for key in edges.keys[~is_open].tolist()]
    part.shard.report(Load(part.shard.number, len(edges.right), False))
    _announce(part, OwnState(size, is_open))


def _keep_joins(shard: Shard) -> None:
    shard.forward(PivotJoin)


@needs(GRAPH, KEYS)
def _label(is_first: bool, part: Part) -> None:
    """Label every node with the key of its cluster's pivot."""
    joined = part.shard.receive(PivotJoin)
    label = part.own_nodes.key.copy()
    if not part.one_table:
        owners = _claims(part, _heard_states(part, is_first))
        label = np.where(owners.pivot == NONE, label, owners.pivot)
        mirrored.send_shares(part, owners)
    label[joined.node] = joined.pivot
    part.shard.keep(Labels(label))


def pivot(graph: ShardedGraph, batch: int, plan: str, progress: Progress) -> tuple[Saved, int]:
    """Run the pivot phase, and return the ``Labels`` and the number of rounds.

    The fates of mirrored nodes are assumed at first, and the phase is repeated until they hold.
    """
    assumed = mirrored.first_assumption(graph)
    rounds = 0
    while True:
        labels, rounds = _rounds(graph, batch, plan, progress, assumed, rounds)
        fates = mirrored.read_fates(graph, labels)
        if fates.pivots == assumed:
            return mirrored.with_joins(graph, labels, fates), rounds
        assumed = fates.pivots
        graph.runner.drop(labels)


def _rounds(
    graph: ShardedGraph,
    batch: int,
    plan: str,
    progress: Progress,
    assumed: mirrored.Pivots,
    rounds: int,
) -> tuple[Saved, int]:
    """Decide all left nodes once, and return their labels. The count of ``rounds`` runs on."""
    runner = graph.runner
    remaining = graph.edges  # The edges of the open nodes.
    trusted = 0  # The shards up to this one hear only guesses that are right.
    states: list[Plan] = []
    joined: list[Saved] = []
    loads: list[Load] = []
    if plan == "broadcast" or len(graph.mirrored.key):
        saved = runner.save("pivot loads", graph.run(partial(_begin, assumed)))
        joined.append(saved)
        states = [saved(State, Claims)]
        loads = saved.reports(Load)
        remaining = min(remaining, sum(load.open_edges for load in loads))
    while remaining:
        is_fixpoint = remaining > batch and plan != "broadcast"
        answers = graph.run(partial(_send_owners, not states, is_fixpoint), *states)
        rounds += 1
        if remaining <= batch:  # The kernel round is the last, and is saved with the labels.
            exported = graph.run(partial(_send_open_edges, None), answers)
            states = [
                graph.run(_accept_fates, Run(partial(_decide_all, graph.terms.one_table), exported))
            ]
            break
        work: Plan | partial[Plan]
        if plan == "broadcast":
            room = min(batch, _MOST_BROADCAST_EDGES)
            kind = "broadcast"
            work = partial(_broadcast, graph, answers, loads, room)
        else:
            kind = "fixpoint"
            work = graph.run(partial(_fixpoint, trusted), answers)
        saved = runner.save(f"pivot round {rounds}", work)
        if len(joined) == _MOST_SAVED_ROUNDS:
            gathered = runner.save(
                "pivot fates", Run(_keep_joins, *(step(PivotJoin) for step in joined))
            )
            runner.drop(*joined)
            joined = [gathered]
        joined.append(saved)

        states = [saved(State, Claims)]
        loads = saved.reports(Load)
        # Up to the first shard that changed its guesses they are a fixed point, and so right.
        trusted = min((load.shard for load in loads if load.has_changed), default=runner.shards) + 1
        remaining = sum(load.open_edges for load in loads)
        done = max(0, 1 - remaining / graph.edges)
        progress.report(f"round {rounds} ({kind}), {remaining:,} edges left", done)

    labels = graph.run(partial(_label, not states), *states, *(step(PivotJoin) for step in joined))
    labelled = runner.save("pivot labels", mirrored.walked(graph, labels))
    runner.drop(*joined)
    if remaining:
        progress.report(f"round {rounds} (kernel), 0 edges left", 1)
    return labelled, rounds
