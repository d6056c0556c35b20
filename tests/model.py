"""The whole problem on plain sets, with every option and rule. It shares no code with ours."""

import itertools
from collections import Counter, defaultdict
from statistics import fmean

import numpy as np
import pandas as pd

SOURCES = {"left_source": "left_source", "right_source": "right_source"}


class Model:
    """Nodes are named as by ``support.labels``."""

    def __init__(self, pairs, **options):
        self.options = options
        self.one_table = options.get("one_table") or "left_source" in options
        self.threshold, missing = options.get("threshold", 0.5), options.get("missing", "apart")
        self.missing = {"apart": 0, "ignore": self.threshold}.get(missing, missing)
        listed, nodes = defaultdict(list), set()
        for row in pairs.itertuples():
            nodes |= (ends := self._ends(row))
            if len(ends) == 2:
                listed[ends].append(row.score if options.get("score") == "score" else 1)
        self.nodes = sorted(nodes)
        combine = {"max": max, "sum": sum, "mean": fmean}[options.get("repeats", "max")]
        scores = {pair: combine(score) for pair, score in listed.items()}
        degree = Counter(n for pair, s in scores.items() if s > self.threshold for n in pair)
        self.capped = {n for n, d in degree.items() if d > options.get("max_degree", np.inf)}
        self.scores = {pair: s for pair, s in scores.items() if not pair & self.capped}
        overrides = options.get("overrides", pd.DataFrame()).itertuples()
        self.overrides = [(self._ends(row), row.match) for row in overrides]

    def _ends(self, row):
        if "left_source" in self.options:
            return frozenset({(row.left_source, row.left), (row.right_source, row.right)})
        sides = ("node", "node") if self.one_table else ("left", "right")
        return frozenset(zip(sides, (row.left, row.right)))

    def cost(self, cluster_of):
        total = 0
        for one, other in itertools.combinations(self.nodes, 2):
            if self.one_table or one[0] != other[0]:
                weight = self.scores.get(frozenset({one, other}), self.missing) - self.threshold
                total += abs(weight) * ((cluster_of[one] == cluster_of[other]) != (weight > 0))
        return 2 * total

    def _is_unique(self, node):
        rule = self.options.get("unique") or self.options.get("unique_sources") or ()
        return rule in ("both", "all") or node[0] in rule

    def obeys(self, cluster_of):
        sizes = Counter(cluster_of.values())
        places = [(node[0], cluster_of[node]) for node in self.nodes if self._is_unique(node)]
        return (
            len(places) == len(set(places))
            and max(sizes.values(), default=0) <= self.options.get("max_size", np.inf)
            and all(sizes[cluster_of[node]] == 1 for node in self.capped)
            and all(
                (len({cluster_of[n] for n in ends}) == 1) == match for ends, match in self.overrides
            )
        )

    def optimum(self):
        """None if no clustering obeys the rules."""

        def partitions(prefix):
            if len(prefix) == len(self.nodes):
                yield dict(zip(self.nodes, prefix))
                return
            for cluster in range(max(prefix, default=-1) + 2):
                yield from partitions([*prefix, cluster])

        return min(map(self.cost, filter(self.obeys, partitions([]))), default=None)

    def margin(self, cluster_of, node):
        near = {cluster_of[other] for pair in self.scores if node in pair for other in pair}
        is_alone = Counter(cluster_of.values())[cluster_of[node]] == 1
        moves = [
            cluster_of | {node: to}
            for to in {*near, *["alone"] * (not is_alone)} - {cluster_of[node]}
        ]
        costs = [self.cost(moved) - self.cost(cluster_of) for moved in moves if self.obeys(moved)]
        return min(costs, default=None)


def random_problem(seed, nodes=7, rules=True):
    """Pairs and options, with a random shape, cost and set of rules. Scores are exact in binary."""
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    shape, count = ("sides", "table", "sources")[seed % 3], rng.integers(nodes, 3 * nodes)
    if shape == "sides":
        ends = rng.integers([[nodes // 2], [nodes - nodes // 2]], size=(2, count))
    else:
        ends = rng.integers(nodes, size=(2, count))
    pairs = pd.DataFrame({"left": ends[0], "right": ends[1]})
    options = {"left": "left", "right": "right", "one_table": shape == "table"}
    if shape == "sources":
        for side in ("left", "right"):
            pairs[f"{side}_source"] = np.array(["crm", "shop", "web"])[pairs[side] % 3]
            pairs[side] //= 3
        options |= SOURCES
    listed, pairs["score"] = pairs.copy(), rng.integers(0, 20, count) / 16
    options |= {"score": "none", "missing": "apart"} | pick(
        {},
        {"score": "score"},
        {"score": "score", "missing": "ignore"},
        {"score": "score", "missing": 0.375},
        {"score": "score", "repeats": "mean", "threshold": 0.375},
        {"score": "score", "repeats": "sum", "missing": -0.25},
        {"repeats": "sum", "threshold": 1.5},
    )
    if not rules:
        return pairs, options
    if shape == "sides":
        options |= pick({}, *({"unique": side} for side in ("left", "right", "both")))
    if shape == "sources":
        options |= pick({}, {"unique_sources": "all"}, {"unique_sources": ["crm", "web"]})
    if rng.random() < 0.7:
        rows = rng.integers(count, size=(2, rng.integers(1, 2 + nodes // 2)))
        sides = [listed.filter(like=s).iloc[at] for s, at in zip(("left", "right"), rows)]
        overrides = pd.concat([side.reset_index(drop=True) for side in sides], axis=1)
        options["overrides"] = overrides.assign(match=rng.random(len(overrides)) < 0.5)
    options |= pick({}, {}, {}, {"max_degree": 2 + nodes // 10})
    return pairs, options | pick({}, {}, {"max_size": 2 + seed % 4})
