"""The real data of the benchmarks and tests. BENCHMARKS.md says what the folder holds."""

from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from bcc_spark.core.arrays import components

TWO_SIDED = {
    "groceries": "groceries.csv",
    "lastfm-2k": "lastfm-2k/user_artists.dat",
    "ml-latest-small": "ml-latest-small/ratings.csv",
}
LINKAGE, SCORED = ("abt-buy", "dblp-acm"), ("discs", "applicants", "restaurants", "imdb-tmdb")
DEDUPE = ("historical-50k", "febrl3", "places")


class LabelledSet(NamedTuple):
    pairs: pd.DataFrame
    entities: pd.DataFrame
    columns: dict[str, Any]  #: The arguments that name the columns of the pairs.


def read(path: Path) -> pd.DataFrame:
    frame = pd.read_csv(path, sep="\t" if path.suffix == ".dat" else ",")
    return frame.rename(columns=dict(zip(frame.columns, ("left", "right"))))


def scored(data: Path, name: str) -> LabelledSet:
    pairs = pd.read_parquet(data / "scored" / f"{name}.pairs.parquet")
    entities = pd.read_csv(data / "scored" / f"{name}.entities.csv")
    names = ["left", "right", "score"]
    columns = {"one_table": "side" not in entities, **{name: name for name in names}}
    return LabelledSet(pairs.set_axis(names, axis=1), entities, columns)


def labelled(data: Path, name: str) -> LabelledSet:
    """Any of the sets with a published truth."""
    if name not in LINKAGE:
        return (dedupe if name in DEDUPE else scored)(data, name)
    pairs, truth = (read(data / "linkage" / f"{name}.{kind}.csv") for kind in ("pairs", "truth"))
    sides = []
    for side in ("left", "right"):
        nodes = pd.concat([truth[side], pairs[side]]).drop_duplicates()
        sides.append(pd.DataFrame({"side": side, "id": nodes}))
    entities = pd.concat(sides, ignore_index=True)
    number = pd.Series(entities.index, pd.MultiIndex.from_frame(entities))
    ends = [number[side][truth[side]].to_numpy() for side in ("left", "right")]
    entities["entity"] = components(len(entities), *ends)
    return LabelledSet(pairs, entities, {name: name for name in ("left", "right", "score")})


def dedupe(data: Path, name: str) -> LabelledSet:
    entities = pd.read_csv(data / "dedupe" / f"{name}.truth.csv")
    if "source" in entities:
        pairs = pd.read_csv(data / "dedupe" / f"{name}.pairs.csv")
        names = ["left_source", "left", "right_source", "right", "score"]
    else:
        pairs = pd.read_parquet(data / "dedupe" / f"{name}.pairs.parquet").drop(
            columns="match_weight"
        )
        names = ["left", "right", "score"]
    return LabelledSet(
        pairs.set_axis(names, axis=1),
        entities.rename(columns={"unique_id": "id"}),
        {"one_table": True, **{name: name for name in names}},
    )


#: The weights that a model starts from were fitted to the first of these, and not to the others.
FITTED = (
    *("historical-50k", "febrl3", "applicants", "notebooks", "restaurants", "abt-buy"),
    *("walmart-amazon", "dblp-acm", "imdb-dbpedia", "bank-transactions"),
)
SET_ASIDE = ("schools", "discs", "citations", "amazon-google", "imdb-tmdb")
LATER_TABLES = (
    *("refs-digital", "refs-haematology", "songs", "stations", "airports", "ofac-firms"),
    "institutions",
)
TABLES = (*FITTED, *SET_ASIDE, *LATER_TABLES)
LOGS = ("lastfm-60", "lastfm-30", "movies-40")


#: Logs with few links for each node: a table's column, and what parts its values.
THIN_LOGS = {
    "applicants-coauthors": ("applicants", "Coauthor", r"\*\*"),
    "dblp-acm-authors": ("dblp-acm", "authors", ","),
    "citations-words": ("citations", "title", r"\W+"),
    "discs-words": ("discs", "title", r"\W+"),
    "abt-buy-words": ("abt-buy", "name", r"\s+"),
}
_AS_LOG = {"id": "user", "links": "item"}


def _thin_log(dataset: LabelledSet, column: str, gap: str) -> LabelledSet:
    rows = pd.concat([dataset.pairs, dataset.columns["against"]]).set_index("id")
    items = rows[column].str.lower().str.split(gap, regex=True).explode().str.strip()
    log = items[items != ""].rename("item").rename_axis("user").reset_index()
    entities = dataset.entities.loc[dataset.entities["id"].isin(log["user"]), ["id", "entity"]]
    return LabelledSet(log, entities, _AS_LOG)


def raw(data: Path, name: str) -> LabelledSet:
    """A table, two tables or a log, in place of pairs."""
    if name in THIN_LOGS:
        table, column, gap = THIN_LOGS[name]
        return _thin_log(raw(data, table), column, gap)
    folder = data / ("links" if name in LOGS else "records")
    entities = pd.read_csv(folder / f"{name}.entities.csv")
    first, *second = map(pd.read_parquet, sorted(folder.glob(f"{name}.*parquet")))
    if name in LOGS:
        return LabelledSet(first, entities.set_axis(["id", "entity"], axis=1), _AS_LOG)
    return LabelledSet(
        first, entities, {"id": "id", "fields": "all", "against": second[0] if second else None}
    )


def f1_of_nodes(nodes: pd.DataFrame) -> float:
    """Pairwise, from ``side``, ``cluster_id`` and ``entity``. With two sides, across them."""

    def pairs(*by: str) -> float:
        sizes = nodes.groupby([*by, "side"]).size().unstack(fill_value=0)
        if "right" in sizes:
            return float((sizes["left"] * sizes["right"]).sum())
        return float((sizes["left"] * (sizes["left"] - 1) / 2).sum())

    return 2 * pairs("cluster_id", "entity") / (pairs("cluster_id") + pairs("entity"))
