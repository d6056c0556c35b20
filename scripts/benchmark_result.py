"""A result as a place to work: how true a lookup is, and how long the page takes.

python -m scripts.benchmark_result DATA [SUITE ...]
"""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bcc_spark import LocalResult, cluster_local, update
from scripts.people import people
from scripts.real_data import LabelledSet, raw
from scripts.simulation import simulated_answers
from scripts.tables import head, print_suites, row

_LEFT_OUT = 1000
_SETS = ("historical-50k", "febrl3", "applicants", "schools", "discs", "abt-buy", "lastfm-30")


def without_some(dataset: LabelledSet, count: int) -> tuple[LabelledSet, pd.DataFrame]:
    """Leave out the rows of so many random ids. Returns the rest as a set, and those rows."""
    ids = dataset.pairs[dataset.columns["id"]]
    chosen = np.random.default_rng(0).choice(ids.unique(), count, replace=False)
    is_left_out = ids.isin(chosen)
    return dataset._replace(pairs=dataset.pairs[~is_left_out]), dataset.pairs[is_left_out]


def agreement(result: LocalResult, rows: pd.DataFrame, id: str) -> float:
    """Give the share of new ids for which a lookup names the cluster that an update puts them in.

    It must name none for an id that ends up with no earlier one.
    """
    found = result.lookup(rows).drop_duplicates("row")
    named = found.set_index(rows[id].to_numpy()[found["row"]])["cluster_id"].to_dict()
    added: dict[str, Any] = {"add" if result.left is None else "left_records": rows}
    updated = update(result, **added)
    before, after = ((it.nodes if it.left is None else it.right) for it in (result, updated))
    now = after.set_index(after.columns[0])["cluster_id"]
    earlier = before.groupby(before.iloc[:, 0].map(now))["cluster_id"].agg(set).to_dict()
    nodes = updated.nodes if updated.left is None else updated.left
    joined = nodes.set_index(nodes.columns[0])["cluster_id"][rows[id].unique()]
    return float(np.mean([named.get(new) in earlier.get(it, {None}) for new, it in joined.items()]))


def lookups(data: Path) -> None:
    head("Set", "Left out", "Without answers", "With 100")
    for name in ("A million people", *_SETS):
        dataset = raw(data, name) if name in _SETS else people(data, 1_000_000)
        id = dataset.columns["id"]
        count = min(_LEFT_OUT, dataset.pairs[id].nunique() // 10)
        rest, rows = without_some(dataset, count)
        results = (
            cluster_local(rest.pairs, **rest.columns, learn=answers, updatable=True)
            for answers in (None, simulated_answers(rest))
        )
        row(name, count, *(f"{agreement(result, rows, id):.1%}" for result in results))


SUITES = {suite.__name__: suite for suite in (lookups,)}

if __name__ == "__main__":
    print_suites(__doc__, SUITES)
