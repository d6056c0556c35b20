"""Logs whose nodes also have fields: a real graph, and logs whose users get made-up names."""

from pathlib import Path

import numpy as np
import pandas as pd

from scripts.people import with_slip
from scripts.real_data import LabelledSet, raw

CITESEER = {"authors": ("author", "paper"), "papers": ("paper", "author")}


def citeseer(data: Path, side: str) -> LabelledSet:
    """Read one side of CiteSeer: the log, with that side's table as its records."""
    log, records, entities = (
        pd.read_csv(data / "graphs" / f"citeseer.{name}.csv")
        for name in ("log", side, f"{side}.entities")
    )
    id, links = CITESEER[side]
    columns = {"id": id, "links": links, "records": records, "fields": "all"}
    return LabelledSet(log, entities, columns)


def with_names(data: Path, name: str, unrelated: float = 0.3) -> LabelledSet:
    """Name the users of a log. That share of the second accounts has an ``unrelated`` name.

    The others have the first account's, with a slip half of the time. Names are as frequent as in
    historical-50k, so some strangers share one.
    """
    dataset = raw(data, name)
    rng = np.random.default_rng(0)
    real = pd.read_parquet(data / "records" / "historical-50k.parquet")
    users = dataset.entities
    first, last = (
        rng.choice(real[column][real[column].str.len() > 2].to_numpy(object), len(users))
        for column in ("first_name", "surname")
    )
    drawn_names = pd.Series(first + " " + last, users.index)
    of_first_account = drawn_names.groupby(users["entity"]).transform("first")
    is_alike = users["entity"].duplicated() & (rng.random(len(users)) >= unrelated)
    retyped = of_first_account.map(lambda text: rng.choice([text, with_slip(text, rng)]))
    records = pd.DataFrame({"user": users["id"], "name": retyped.where(is_alike, drawn_names)})
    return dataset._replace(columns=dataset.columns | {"records": records, "fields": "all"})


def only_fields(dataset: LabelledSet) -> LabelledSet:
    columns = dataset.columns
    return LabelledSet(columns["records"], dataset.entities, {"id": columns["id"], "fields": "all"})


def only_links(dataset: LabelledSet) -> LabelledSet:
    return dataset._replace(columns={name: dataset.columns[name] for name in ("id", "links")})
