"""Seeded generators for the benchmark graphs. Each returns distinct pairs in random order."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Ids = NDArray[np.int64]


def _frame(left: Ids, right: Ids, rng: np.random.Generator) -> pd.DataFrame:
    packed = np.sort(left << 32 | right)
    packed = rng.permutation(packed[np.diff(packed, prepend=-1) != 0])
    return pd.DataFrame({"left": packed >> 32, "right": packed & 0xFFFFFFFF})


def planted(edges: int, seed: int = 0, noise: float = 0.05) -> pd.DataFrame:
    """One biclique per ten ``edges``, its sides geometric with p = 0.3.

    A tenth of their edges is dropped, and ``noise`` random edges are added per edge they had.
    """
    rng = np.random.default_rng(seed)
    lefts, rights = rng.geometric(0.3, (2, max(1, edges // 10)))
    area = lefts * rights
    block = np.repeat(np.arange(len(area)), area)
    cell = np.arange(len(block)) - (area.cumsum() - area)[block]
    kept = rng.random(len(block)) >= 0.1
    left = ((lefts.cumsum() - lefts)[block] + cell // rights[block])[kept]
    right = ((rights.cumsum() - rights)[block] + cell % rights[block])[kept]
    extra = int(noise * len(block))
    left = np.append(left, rng.integers(lefts.sum(), size=extra))
    right = np.append(right, rng.integers(rights.sum(), size=extra))
    # Ids must not give the blocks away, nor hand any tool a cache-friendly order.
    return _frame(rng.permutation(lefts.sum())[left], rng.permutation(rights.sum())[right], rng)


def power_law(edges: int, seed: int = 0) -> pd.DataFrame:
    """Ends drawn with weights rank^-0.6 (left) and rank^-0.9 (right)."""
    rng = np.random.default_rng(seed)
    draws = edges * 5 // 4

    def ends(nodes: int, exponent: float) -> Ids:
        weight = np.arange(1, nodes + 1) ** -exponent
        return rng.choice(nodes, size=draws, p=weight / weight.sum())

    return _frame(ends(draws * 3 // 40, 0.6), ends(draws * 3 // 200, 0.9), rng)


def uniform(edges: int, seed: int = 0, degree: int = 3) -> pd.DataFrame:
    """Uniformly random pairs with the given mean degree on both sides."""
    rng = np.random.default_rng(seed)
    left, right = rng.integers(edges // degree, size=(2, edges + edges // 100))
    return _frame(left, right, rng)


def path(edges: int, seed: int = 0) -> pd.DataFrame:
    """A single path: the longest chain of dependent decisions."""
    step = np.arange(edges)
    return _frame((step + 1) // 2, step // 2, np.random.default_rng(seed))


def hubs(edges: int, seed: int = 0) -> pd.DataFrame:
    """A planted graph, plus one node on each side that has ``edges`` neighbours."""
    base = planted(edges, seed)
    spokes = np.arange(edges)
    hub = np.full(edges, 2**31 - 2)  # The largest integer would count as a placeholder.
    left = np.concatenate([base["left"].to_numpy(), spokes, hub])
    right = np.concatenate([base["right"].to_numpy(), hub, spokes])
    return _frame(left, right, np.random.default_rng(seed))


def cliques(edges: int, seed: int = 0, noise: float = 0.05) -> pd.DataFrame:
    """Make ``planted`` for one table: a clique per eight ``edges``, its size geometric with p =
    0.3.
    """
    rng = np.random.default_rng(seed)
    sizes = rng.geometric(0.3, max(1, edges // 8))
    earlier = np.arange(sizes.sum()) - np.repeat(sizes.cumsum() - sizes, sizes)
    first = np.repeat(np.arange(len(earlier)), earlier)
    second = first - 1 - (np.arange(len(first)) - (earlier.cumsum() - earlier)[first])
    kept = rng.random(len(first)) >= 0.1
    extra = rng.integers(len(earlier), size=(2, int(noise * len(first))))
    ends = rng.permutation(len(earlier))[np.hstack([[first[kept], second[kept]], extra])]
    return _frame(ends.min(axis=0), ends.max(axis=0), rng)


def chains(edges: int, seed: int = 0) -> pd.DataFrame:
    """One table of documents, each paired with its next revision. A chain has ten on average."""
    rng = np.random.default_rng(seed)
    nodes = edges * 10 // 9
    ids = rng.permutation(nodes)
    earlier = np.flatnonzero(rng.random(nodes - 1) >= 0.1)
    return _frame(ids[earlier], ids[earlier + 1], rng)


def dense(edges: int, seed: int = 0) -> pd.DataFrame:
    """700 left nodes and a right node per 26 ``edges``, in 40 blocks that overlap.

    A block has 10 to 50 left nodes, drawn from all. A right node is in one block, or in two with
    a chance of one in five, and has three quarters of their edges.
    """
    rng = np.random.default_rng(seed)
    lefts, rights = 700, edges * 2 // 53
    first, second = rng.integers(40, size=(2, rights))
    second[rng.random(rights) >= 0.2] = -1
    ends = []
    for block in range(40):
        members = rng.choice(lefts, rng.integers(10, 51), replace=False)
        cells = np.meshgrid(members, np.flatnonzero((first == block) | (second == block)))
        kept = rng.random(cells[0].shape) < 0.75
        ends.append([cell[kept] for cell in cells])
    left, right = np.hstack(ends)
    return _frame(left, rng.permutation(rights)[right], rng)


def urls(edges: int, seed: int = 0) -> pd.DataFrame:
    """Make ``planted``, with ids of about 60 characters."""
    pairs = planted(edges, seed).astype("int64[pyarrow]").astype("string[pyarrow]")
    return pd.DataFrame(
        {
            "left": "https://accounts.example.org/members/" + pairs["left"] + "/public-profile",
            "right": "https://shop.example.com/catalogue/products/" + pairs["right"] + "?view=full",
        }
    )


def random_like(pairs: pd.DataFrame, count: int, seed: int = 0) -> pd.DataFrame:
    """Draw ``count`` random pairs between the nodes of ``pairs``."""
    rng = np.random.default_rng(seed)
    return _frame(rng.choice(pairs["left"], count), rng.choice(pairs["right"], count), rng)


FAMILIES: dict[str, Callable[[int], pd.DataFrame]] = {
    "planted": planted,
    "planted-20": partial(planted, noise=0.2),
    "power-law": power_law,
    "uniform-3": uniform,
    "uniform-30": partial(uniform, degree=30),
    "path": path,
    "hubs": hubs,
}


def visits(users: int, seed: int = 0) -> tuple[pd.DataFrame, pd.DataFrame]:
    """An event log of ``user`` and ``device``, and each node's true ``entity``.

    A user has one to a few devices and visits from each some times. One device in six is also
    borrowed by somebody else, who mostly visits less often.
    """
    rng = np.random.default_rng(seed)
    owner = np.repeat(np.arange(users), rng.geometric(0.45, users))
    lent = np.flatnonzero(rng.random(len(owner)) < 1 / 6)
    user = np.append(owner, rng.integers(users, size=len(lent)))
    device = np.append(np.arange(len(owner)), lent)
    times = np.append(rng.geometric(0.2, len(owner)), rng.geometric(0.6, len(lent)))
    order = rng.permutation(np.repeat(np.arange(len(user)), times))
    known = {"user": np.arange(users), "device": owner}
    entities = (
        pd.DataFrame({"source": name, "id": np.arange(len(values)), "entity": values})
        for name, values in known.items()
    )
    return pd.DataFrame({"user": user[order], "device": device[order]}), pd.concat(entities)


def scored_pairs(edges: int) -> pd.DataFrame:
    """The planted graph, with random scores."""
    pairs = planted(edges)
    return pairs.assign(score=np.random.default_rng(0).uniform(0.4, 1, len(pairs)).round(3))
