"""A labelled set as it would be with no duplicates, with a trusted id, or with old labels."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from bcc_spark import LocalResult
from bcc_spark.core.arrays import components
from bcc_spark.problem.columns import SIDES
from scripts.real_data import LabelledSet

TRUSTED = "known_id"
_LABELS_OF_A_KIND = 150


def _changed(
    dataset: LabelledSet, change: Callable[[pd.DataFrame, pd.Series, int], pd.DataFrame]
) -> LabelledSet:
    """Change each table of a set. ``change`` gets it, the entity of each row, and its side."""
    id, entities = dataset.columns["id"], dataset.entities
    against = dataset.columns.get("against")
    tables = []
    for side, table in enumerate([dataset.pairs] + ([] if against is None else [against])):
        of_side = entities if against is None else entities[entities["side"] == SIDES[side]]
        tables.append(change(table, table[id].map(of_side.set_index("id")["entity"]), side))
    columns = dataset.columns | ({} if against is None else {"against": tables[1]})
    return LabelledSet(tables[0], entities, columns)


def _letters(table: pd.DataFrame) -> pd.Series:
    """Write each row without its case, its spaces and its punctuation."""
    texts = table.astype("string").fillna("").agg("".join, axis=1)
    return texts.str.lower().str.replace(r"[\s!-/:-@\[-`]", "", regex=True)


def without_duplicates(dataset: LabelledSet) -> LabelledSet:
    """Keep one record of each entity, at random. Rows that read alike count once."""
    id = dataset.columns["id"]
    entities = dataset.entities.sample(frac=1, random_state=0).drop_duplicates("entity")
    seen = set[str]()

    def one_each(table: pd.DataFrame, _: pd.Series, side: int) -> pd.DataFrame:
        chosen = entities[entities["side"] == SIDES[side]] if "side" in entities else entities
        rows: pd.DataFrame = table[table[id].isin(chosen["id"])]
        if "links" in dataset.columns:
            return rows
        letters = _letters(rows.drop(columns=id))
        is_first = ~(letters.duplicated() | letters.isin(seen))
        seen.update(letters)
        return rows[is_first]

    return _changed(dataset, one_each)


def with_trusted_id(dataset: LabelledSet, share: float = 0.2) -> LabelledSet:
    """Give a share of the rows their entity, in a column that is trusted."""
    rng = np.random.default_rng(0)

    def with_column(table: pd.DataFrame, entity: pd.Series, _: int) -> pd.DataFrame:
        known = ("E" + entity.astype(str)).where(rng.random(len(table)) < share)
        return table.assign(**{TRUSTED: known})

    trusted = _changed(dataset, with_column)
    return trusted._replace(columns=trusted.columns | {"trust": TRUSTED})


def old_labels(dataset: LabelledSet, seed: int = 0) -> pd.DataFrame:
    """Label some true pairs and as many random ones, all correctly."""
    left = right = dataset.entities
    if "side" in left:
        left, right = (left[left["side"] == side] for side in SIDES)
    true = left.merge(right, on="entity", suffixes=("_l", "_r"))
    true = true if "side" in left else true[true["id_l"] < true["id_r"]]
    true = true.sample(min(_LABELS_OF_A_KIND, len(true)), random_state=seed)
    rng = np.random.default_rng(seed)
    first, second = (
        end.iloc[rng.integers(len(end), size=_LABELS_OF_A_KIND)].reset_index()
        for end in (left, right)
    )
    is_match = first["entity"] == second["entity"]
    random = pd.DataFrame({"id_l": first["id"], "id_r": second["id"], "match": is_match})
    random = random if "side" in left else random[random["id_l"] != random["id_r"]]
    return pd.concat([true[["id_l", "id_r"]].assign(match=True), random], ignore_index=True)


class Merges(NamedTuple):
    """What a result of one table has merged."""

    strangers: float  #: The share of the rows that were merged away into another entity.
    found: float  #: The share of the duplicates that were merged into their own.
    reachable: float  #: The same, once the true pairs of ``possible`` are merged too.


def merges_of(dataset: LabelledSet, result: LocalResult) -> Merges:
    """Count rows and not pairs, so that a few large entities do not decide."""
    assert result.nodes is not None and result.possible is not None
    nodes = result.nodes.merge(dataset.entities, on="id")
    nodes["part"] = nodes.groupby(["cluster_id", "entity"]).ngroup()
    rows, parts = len(nodes), nodes["part"].nunique()
    duplicates = max(1, rows - nodes["entity"].nunique())
    by_id = nodes.set_index("id")
    first, second = (by_id.loc[result.possible[end]] for end in ("id_l", "id_r"))
    is_true = first["entity"].to_numpy() == second["entity"].to_numpy()
    joined = components(parts, *(end["part"].to_numpy()[is_true] for end in (first, second)))
    return Merges(
        (parts - nodes["cluster_id"].nunique()) / rows,
        (rows - parts) / duplicates,
        (rows - len(np.unique(joined))) / duplicates,
    )


def merged_share(result: LocalResult) -> float:
    """Give the share of the rows that were merged away; with two tables, of the smaller one."""
    summary = result.summary
    nodes = summary.nodes or 0
    rows = min(summary.left_nodes or nodes, summary.right_nodes or nodes)
    return (nodes - summary.clusters) / rows
