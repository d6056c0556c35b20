"""A result's input and its changes, on plain frames, with options that are drawn at random."""

import numpy as np
import pandas as pd

from tests.model import SOURCES, Model

SHAPES = ("sides", "table", "sources", "events", "records")
KEYS = ["mail", "phone"]
#: Each id has ten digits, and starts with those of its kind. So none occurs inside another.
_FIRST = {"left": 71, "node": 71, "a": 71, "n": 71, "right": 72, "b": 72, "mail": 73, "phone": 74}
_PLACES = 90


def id_of(kind, place):
    return _FIRST[kind] * 10**8 + 5_000_000 + int(place)


class World:
    """What an updatable result should hold. Pairs join near places, so that regions stay small."""

    def __init__(self, seed):
        self.rng, self.shape = np.random.default_rng(seed), SHAPES[seed % len(SHAPES)]
        self.has_keys = self.shape in ("events", "records")
        self.has_sources = self.has_keys or self.shape == "sources"
        self.as_id = str if self.has_keys else self.pick(int, str)
        self.options = self._draw_options()
        self.rows = self.random_rows(60 if self.has_keys else 130)
        self.nodes = self.nodes_of(self.rows)
        self.verdicts = self._random_verdicts(0)
        self.records = None
        if self.shape in ("sides", "table", "sources") and self.pick(True, False):
            self.records = self._random_records(30)
            self.nodes |= {*self.records}

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def _draw_options(self):
        pick = self.pick
        options = {
            "sides": {"left": "left", "right": "right"},
            "table": {"left": "left", "right": "right", "one_table": True},
            "sources": {"left": "left", "right": "right", **SOURCES},
            "events": {"keys": ["n", *KEYS], "missing": "ignore", "repeats": "sum"},
            "records": {"keys": KEYS, "id": "n", "missing": "ignore", "repeats": "sum"},
        }[self.shape]
        if not self.has_keys:
            options |= {"missing": "apart"} | pick(
                {"score": "none"},
                {"score": "score"},
                {"score": "score", "repeats": "mean", "missing": 0.25},
                {"score": "score", "repeats": "sum"},
                {"score": "score", "missing": "ignore"},
            )
        if self.shape == "sides":
            options |= pick({}, {}, *({"unique": side} for side in ("left", "right", "both")))
        if self.has_sources:
            options |= pick({}, {"unique_sources": ["phone" if self.has_keys else "a"]})
        options |= pick({}, {}, {"max_size": 6})
        # Each of these has all pairs searched again, so they are rare.
        options |= pick(*[{}] * 9, {"max_degree": 4}, {"certify": True}, {"margins": True})
        return options | pick({}, {}, {"batch_edges": 25}) | {"seed": int(self.rng.integers(99))}

    def _kinds(self, count):
        """Of the two ends of so many pairs."""
        if self.shape == "sources":
            return self.rng.choice(["a", "b"], (count, 2))
        return [("left", "right") if self.shape == "sides" else ("node", "node")] * count

    def _near(self, kinds):
        place = self.rng.integers(_PLACES)
        return [(str(k), self.as_id(id_of(k, place + self.rng.integers(3)))) for k in kinds]

    def as_pairs(self, ends):
        rows = [(*left, *right) for left, right in ends]
        pairs = pd.DataFrame(rows, columns=["left_source", "left", "right_source", "right"])
        return pairs if self.has_sources else pairs[["left", "right"]]

    def as_argument(self, pairs):
        names = {"left": "id_l", "right": "id_r"}
        names |= {"left_source": "source_l", "right_source": "source_r"}
        return pairs.rename(columns=names) if self.has_keys else pairs

    def random_rows(self, count):
        if not self.has_keys:
            pairs = self.as_pairs(map(self._near, self._kinds(count)))
            return pairs.assign(score=self.rng.integers(17, size=count) / 16)
        rows = pd.DataFrame([dict(self._near(["n", *KEYS])) for _ in range(count)])
        rows[KEYS] = rows[KEYS].mask(self.rng.random((count, 2)) < 0.3)
        return rows

    def pairs_of(self, rows):
        if not self.has_keys:
            return rows
        ends = []
        for row in rows.to_dict("records"):
            keys = [(name, row[name]) for name in KEYS if pd.notna(row[name])]
            ends += [(("n", row["n"]), key) for key in keys or [("n", row["n"])]]
        return self.as_pairs(ends)

    def _model(self, pairs, **more):
        return Model(pairs, **self.options | (SOURCES if self.has_keys else {}), **more)

    def ends(self, pairs):
        return [*map(self._model(pairs[:0])._ends, pairs.itertuples())]

    def nodes_of(self, rows):
        return set().union(*self.ends(self.pairs_of(rows)))

    def _without(self, pairs, others=(), nodes=frozenset()):
        stays = [not (end in others or end & nodes) for end in self.ends(pairs)]
        return pairs[np.array(stays, bool)]

    def _random_verdicts(self, count):
        kinds = [("n", "n")] * count if self.has_keys else self._kinds(count)
        ends = {frozenset(pair): pair for pair in map(self._near, kinds) if pair[0] != pair[1]}
        # Mostly by one truth, in which two places are an entity, so that many fit together.
        is_true = [len({int(id) % 1000 // 2 for _, id in end}) == 1 for end in ends.values()]
        is_wrong = self.rng.random(len(ends)) < 1 / max(2, count)
        return self.as_pairs(ends.values()).assign(match=np.array(is_true, bool) ^ is_wrong)

    def _random_records(self, count):
        nodes = (self._near(kinds[:1])[0] for kinds in self._kinds(count))
        return {node: int(self.rng.integers(99)) for node in nodes}

    def as_nodes(self, nodes):
        kinds, ids = zip(*nodes)
        if self.has_sources:
            return pd.DataFrame({"source": kinds, "id": ids})
        return pd.DataFrame({"id" if self.shape == "table" else kinds[0]: ids})

    def records_argument(self, records):
        name = "left_records" if self.shape == "sides" else "records"
        return {name: self.as_nodes(records).assign(age=[*records.values()])} if records else {}

    def review(self, count):
        verdicts = self._random_verdicts(count)
        earlier = self._without(self.verdicts, others={*self.ends(verdicts)})
        self.verdicts = pd.concat([earlier, verdicts]) if len(earlier) else verdicts
        return self.as_argument(verdicts)

    def step(self):
        """Applies a random change. Returns it as arguments, and the nodes that must be gone."""
        adds, removes, reviews, erases = self.rng.integers([1, 0, 0, 0], [4, 3, 3, 2])
        add, gone = self.random_rows(adds), self.rows.sample(removes, random_state=self.rng)
        change = {"add": add, "overrides": self.review(reviews)}
        erasable = sorted(node for node in self.nodes if node[0] == "n" or not self.has_keys)
        erased = {erasable[at] for at in self.rng.integers(len(erasable), size=erases)}
        if self.shape == "records":
            change["remove"], held = gone[["n"]], self.nodes_of(pd.concat([self.rows, add]))
            rows = pd.concat([self.rows[~self.rows["n"].isin(gone["n"])], add])
            self.rows = rows[~rows["n"].isin([id for _, id in erased])]
            unheld = {node for node in held - self.nodes_of(self.rows) if node[0] != "n"}
        elif self.shape == "events":  # Their pairs are kept, and not their rows.
            self.rows, unheld = pd.concat([self.rows, add]), set()
            self.rows = self.rows[~self.rows["n"].isin([id for _, id in erased])]
        else:
            change["remove"], unheld = gone, set()
            rows = pd.concat([self._without(self.rows, others={*self.ends(gone)}), add])
            self.rows = self._without(rows, nodes=erased)
        if erased:
            by_id = self.shape == "records" and self.pick(True, False)
            listed = self.as_nodes(erased)
            change["erase"] = listed[["id"]].set_axis(["n"], axis=1) if by_id else listed
        if self.records is not None:
            new = self._random_records(self.rng.integers(3))
            change |= self.records_argument(new)
            self.records = {n: age for n, age in (self.records | new).items() if n not in erased}
        if self.shape == "records":  # The verdicts on a removed record go, unless it comes again.
            removed = {("n", id) for id in {*gone["n"]} - {*add["n"]}}
            given = self.verdicts.iloc[len(self.verdicts) - len(change["overrides"]) :]
            earlier = self._without(
                self.verdicts.iloc[: len(self.verdicts) - len(given)], nodes=removed
            )
            self.verdicts = pd.concat([earlier, given])
        self.verdicts = self._without(self.verdicts, nodes=erased | unheld)
        self.nodes = (
            self.nodes - erased - unheld | self.nodes_of(self.rows) | {*(self.records or ())}
        )
        return change, erased | unheld

    def model(self):
        applies = np.array([end <= self.nodes for end in self.ends(self.verdicts)], bool)
        model = self._model(self.pairs_of(self.rows), overrides=self.verdicts[applies])
        model.nodes = sorted(self.nodes)
        return model
