"""Made-up people at any scale, of whom some were entered again: as a table, and as a log."""

from pathlib import Path

import numpy as np
import pandas as pd

from scripts.real_data import LabelledSet

_LETTERS = np.array([*"abcdefghijklmnopqrstuvwxyz"])
#: The chances for each field of a further entry.
_MISTYPED, _LEFT_EMPTY = 0.2, 0.1
_LINKS = 50


def with_slip(text: str, rng: np.random.Generator) -> str:
    at = int(rng.integers(len(text)))
    wrong = str(rng.integers(10)) if text[at].isdigit() else rng.choice(_LETTERS)
    return text[:at] + str(rng.choice([wrong, "", wrong + text[at]])) + text[at + 1 :]


def people(data: Path, records: int, seed: int = 0) -> LabelledSet:
    """Names and towns are as frequent as in historical-50k. Three in ten records are repeats."""
    rng = np.random.default_rng(seed)
    count = int(0.7 * records)
    real = pd.read_parquet(data / "records" / "historical-50k.parquet")
    homes = count * 2 // 5 + 1
    home = rng.integers(homes, size=count)

    def drawn(column: str, size: int) -> np.ndarray:
        return rng.choice(real[column][real[column].str.len() > 2].to_numpy(object), size)

    one, two, last = (pd.Series(rng.choice(_LETTERS, homes)) for _ in range(3))
    postcode = one + two + rng.integers(10, 1000, homes).astype(str) + last
    has_own_name = rng.random(count) > 0.7
    has_phone = rng.random(count) < 0.6
    columns = {
        "first_name": drawn("first_name", count),
        "surname": np.where(has_own_name, drawn("surname", count), drawn("surname", homes)[home]),
        "born": (np.datetime64("1930-01-01") + rng.integers(29_000, size=count)).astype(str),
        "town": drawn("birth_place", homes)[home],
        "postcode": postcode.to_numpy()[home],
        "phone": np.where(has_phone, rng.integers(10**9, 10**10, count).astype(str), ""),
    }
    entity = rng.integers(count // 3, size=records - count)
    again = pd.DataFrame(columns).iloc[entity]
    for name in columns:
        luck = zip(again[name], rng.random(len(again)))
        again[name] = [
            with_slip(text, rng) if text and lot < _MISTYPED else text * int(lot < 1 - _LEFT_EMPTY)
            for text, lot in luck
        ]
    rows = pd.concat([pd.DataFrame(columns), again]).assign(entity=np.append(range(count), entity))
    rows = rows.sample(frac=1, random_state=seed, ignore_index=True).reset_index(names="id")
    return LabelledSet(
        rows.drop(columns="entity"), rows[["id", "entity"]], {"id": "id", "fields": "all"}
    )


def accounts(rows: int, seed: int = 0) -> LabelledSet:
    """A log of 50 rows for each account, whose items are as unevenly popular as Zipf's law says.

    A tenth of the people have a second account, in which each row is the first's or a new one.
    """
    rng = np.random.default_rng(seed)
    count = rows // _LINKS
    persons = count * 10 // 11
    entity = np.arange(count) % persons
    item = (count ** rng.random((count, _LINKS))).astype(np.int32)
    is_shared = rng.random((count - persons, _LINKS)) < 0.5
    item[persons:][is_shared] = item[: count - persons][is_shared]
    ids = rng.permutation(count)
    order = rng.permutation(count * _LINKS)
    log = pd.DataFrame({"user": ids.repeat(_LINKS)[order], "item": item.ravel()[order]})
    return LabelledSet(
        log, pd.DataFrame({"id": ids, "entity": entity}), {"id": "user", "links": "item"}
    )
