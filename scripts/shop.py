"""A made-up shop: users who signed up twice, items that were listed twice, and what was bought.

python -m scripts.shop examples/shop
"""

import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from scripts.customers import made_up_word, mistyped

_AISLES = {
    "tea": ("green tea", "black tea", "teapot", "tea strainer", "herbal tea"),
    "baking": ("flour", "cake tin", "rolling pin", "dried yeast", "icing sugar"),
    "garden": ("trowel", "tomato seeds", "watering can", "pruning shears", "twine"),
    "drawing": ("sketchbook", "pencil set", "ink", "eraser", "watercolours"),
    "cycling": ("inner tube", "chain oil", "bell", "front light", "pump"),
    "knitting": ("wool", "needles", "row counter", "cotton yarn", "pattern book"),
}
_BRANDS_OF_A_GOOD, _PURCHASES = 3, (8, 15)
#: So many of the second accounts have another name and address, and only the habits to go by.
_UNRELATED = 0.25


class Shop(NamedTuple):
    users: pd.DataFrame
    items: pd.DataFrame
    log: pd.DataFrame
    user_entities: pd.DataFrame
    item_entities: pd.DataFrame


def _person(rng: np.random.Generator, towns: list[str]) -> dict[str, str]:
    first, last = made_up_word(rng, 2), made_up_word(rng, 3)
    email = f"{first}.{last}{rng.integers(10, 99)}@example.org".lower()
    return {"name": f"{first} {last}", "email": email, "town": str(rng.choice(towns))}


def _second_account(
    rng: np.random.Generator, person: dict[str, str], towns: list[str]
) -> dict[str, str]:
    if rng.random() < _UNRELATED:
        return _person(rng, towns) | {"town": person["town"]}
    name = rng.choice([person["name"].upper(), mistyped(rng, person["name"])])
    return person | {"name": str(name), "email": str(rng.choice([person["email"], ""]))}


def _users(rng: np.random.Generator, people: int) -> pd.DataFrame:
    towns = [made_up_word(rng, 3) for _ in range(12)]
    rows = []
    for entity in range(people):
        person = _person(rng, towns)
        accounts = [person, _second_account(rng, person, towns)] if entity % 5 == 0 else [person]
        rows += [account | {"entity": entity} for account in accounts]
    return pd.DataFrame(rows)


def _items(rng: np.random.Generator) -> pd.DataFrame:
    goods = [(aisle, good) for aisle in _AISLES for good in _AISLES[aisle]] * _BRANDS_OF_A_GOOD
    rows = []
    for entity, (aisle, good) in enumerate(goods):
        brand = made_up_word(rng, 3)
        titles = [f"{brand} {good}"]
        if rng.random() < 0.2:
            again = f"{good.title()}, {brand}", f"{brand.upper()} {good}", mistyped(rng, titles[0])
            titles.append(str(rng.choice(again)))
        item = {"aisle": aisle, "price": f"{rng.integers(2, 40)}.{rng.integers(10, 99)}"}
        rows += [{"title": title, **item, "entity": entity} for title in titles]
    return pd.DataFrame(rows)


def _numbered(rng: np.random.Generator, rows: pd.DataFrame, name: str) -> pd.DataFrame:
    rows = rows.iloc[rng.permutation(len(rows))].reset_index(drop=True)
    rows.insert(0, name, [f"{name[0]}{number + 1}" for number in range(len(rows))])
    return rows


def _log(rng: np.random.Generator, users: pd.DataFrame, items: pd.DataFrame) -> pd.DataFrame:
    """Let each person buy mostly in one aisle, and the same things with each account."""
    listings = items.groupby("entity")["item"].agg(list)
    aisles = items.groupby("entity")["aisle"].first()
    rows = []
    for _, accounts in users.groupby("entity")["user"]:
        appeal = np.where(aisles == rng.choice([*_AISLES]), 25.0, 1.0)
        count = rng.integers(*_PURCHASES)
        liked = rng.choice(aisles.index, count, replace=False, p=appeal / appeal.sum())
        bought = [(user, good) for user in accounts for good in liked if rng.random() < 0.9]
        rows += [(user, str(rng.choice(listings[good]))) for user, good in bought]
    log = pd.DataFrame(rows, columns=["user", "item"])
    days = np.datetime64("2026-01-01") + rng.integers(365, size=len(log))
    return log.assign(day=days.astype(str)).sort_values(["day", "user", "item"], ignore_index=True)


def shop(people: int = 200, seed: int = 0) -> Shop:
    """Make the three tables, and the truth about both sides."""
    rng = np.random.default_rng(seed)
    users, items = _numbered(rng, _users(rng, people), "user"), _numbered(rng, _items(rng), "item")
    user_entities, item_entities = (
        pd.DataFrame({"id": rows.iloc[:, 0], "entity": rows["entity"]}) for rows in (users, items)
    )
    users_alone, items_alone = (rows.drop(columns="entity") for rows in (users, items))
    return Shop(users_alone, items_alone, _log(rng, users, items), user_entities, item_entities)


if __name__ == "__main__":
    Path(sys.argv[1]).mkdir(exist_ok=True)
    for name, table in shop()._asdict().items():
        table.to_csv(Path(sys.argv[1]) / f"{name.replace('_', 's.')}.csv", index=False)
