"""Made-up customers, some entered several times, a simple matcher's scores, and a log.

python -m scripts.customers examples
"""

import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

_SYLLABLES = "al ba ce do el fi ga hu ik jo ka lu mi na or pe ra si tu ve wa yo zen mar".split()
_STREETS = "Mill Church Station Orchard Harbour Bridge Meadow Castle".split()
_KINDS = {"Road": "Rd", "Street": "St", "Lane": "Ln"}
_GOODS = "tea soap jam oil rice ink wool cider".split()
_LEAST_SCORE = 0.3


class Customers(NamedTuple):
    records: pd.DataFrame
    pairs: pd.DataFrame
    entities: pd.DataFrame


def made_up_word(rng: np.random.Generator, syllables: int) -> str:
    return "".join(rng.choice(_SYLLABLES, syllables)).title()


def mistyped(rng: np.random.Generator, text: str) -> str:
    at = rng.integers(1, len(text) - 1)
    return text[:at] + ("", text[at] * 2, rng.choice([*"aeiou"]))[rng.integers(3)] + text[at + 1 :]


def _entry(rng: np.random.Generator, person: dict[str, str]) -> dict[str, str]:
    entry = {name: mistyped(rng, v) if rng.random() < 0.2 else v for name, v in person.items()}
    for long, short in _KINDS.items() if rng.random() < 0.3 else ():
        entry["address"] = entry["address"].replace(long, short)
    return entry | ({"phone": ""} if rng.random() < 0.3 else {})


def _scored(records: pd.DataFrame) -> pd.DataFrame:
    """The cosine of the records' character trigrams."""
    texts = records.drop(columns="id").agg(" ".join, axis=1).str.lower()
    trigrams = texts.map(lambda text: [text[at : at + 3] for at in range(len(text) - 2)]).explode()
    has = pd.crosstab(trigrams.index, trigrams).to_numpy() > 0
    # Whole numbers first, whose sums are the same on every processor.
    shared = has.astype(float) @ has.T
    size = has.sum(axis=1)
    scores = np.triu(shared / np.sqrt(np.outer(size, size)), 1).round(2)
    left, right = np.nonzero(scores > _LEAST_SCORE)
    ids = records["id"].to_numpy()
    return pd.DataFrame({"left": ids[left], "right": ids[right], "score": scores[left, right]})


def customers(households: int = 120, seed: int = 0) -> Customers:
    """People of one household share a surname and an address, so their records look alike."""
    rng = np.random.default_rng(seed)
    entries = []
    towns = [
        made_up_word(rng, 2) + ending for ending in ("ford", "wick", "ton", "by", "mouth", "field")
    ]
    for household in range(households):
        surname = made_up_word(rng, 3)
        town = rng.choice(towns)
        address = f"{rng.integers(1, 99)} {rng.choice(_STREETS)} {rng.choice([*_KINDS])}"
        for member in range(rng.geometric(0.65)):
            person = {
                "name": f"{made_up_word(rng, 3)} {surname}",
                "address": address,
                "town": str(town),
                "phone": f"555 {rng.integers(100, 999)} {rng.integers(1000, 9999)}",
            }
            entity = {"entity": f"{household}.{member}"}
            entries += [_entry(rng, person) | entity for _ in range(rng.geometric(0.5))]
    rows = pd.DataFrame(entries).iloc[rng.permutation(len(entries))].reset_index(drop=True)
    rows.insert(0, "id", [f"c{number + 1}" for number in range(len(rows))])
    records = rows.drop(columns="entity")
    entities = rows[["id"]].assign(entity=pd.factorize(rows["entity"])[0])
    return Customers(records, _scored(records), entities)


def purchases(people: int = 150, seed: int = 0) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A log, and each account's person. Every fifth has a second account, with like habits."""
    rng = np.random.default_rng(seed)
    rows = []
    products = [f"{made_up_word(rng, 3)} {rng.choice(_GOODS)}" for _ in range(600)]
    appeal = 1 / np.arange(3, len(products) + 3)
    for person in range(people):
        liked = rng.choice(products, rng.integers(10, 22), replace=False, p=appeal / appeal.sum())
        for second in range(1 + (person % 5 == 0)):
            rows += [
                (person + second * people, person, product)
                for product in liked
                if rng.random() < 0.8
            ]
    log = pd.DataFrame(rows, columns=["account", "entity", "product"]).sample(
        frac=1, random_state=seed
    )
    log["account"] = "a" + (pd.Series(pd.factorize(log["account"])[0], log.index) + 1).astype(str)
    entities = log[["account", "entity"]].drop_duplicates().rename(columns={"account": "id"})
    return log[["account", "product"]], entities


if __name__ == "__main__":
    for kind, table in customers()._asdict().items():
        table.to_csv(Path(sys.argv[1]) / f"customers.{kind}.csv", index=False)
    purchases()[0].to_csv(Path(sys.argv[1]) / "purchases.csv", index=False)
