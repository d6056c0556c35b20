"""The real data of the benchmarks and tests. docs/performance.md says what the folder holds."""

from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

TWO_SIDED = {
    "groceries": "groceries.csv",
    "lastfm-2k": "lastfm-2k/user_artists.dat",
    "ml-latest-small": "ml-latest-small/ratings.csv",
}
DEDUPE = ("historical-50k", "febrl3", "places")


class Dedupe(NamedTuple):
    pairs: pd.DataFrame
    entities: pd.DataFrame
    columns: dict[str, Any]  #: The arguments that name the columns of the pairs.


def read(path: Path) -> pd.DataFrame:
    frame = pd.read_csv(path, sep="\t" if path.suffix == ".dat" else ",")
    return frame.rename(columns=dict(zip(frame.columns, ("left", "right"))))


def dedupe(data: Path, name: str) -> Dedupe:
    entities = pd.read_csv(data / "dedupe" / f"{name}.truth.csv")
    if "source" in entities:
        pairs = pd.read_csv(data / "dedupe" / f"{name}.pairs.csv")
        names = ["left_source", "left", "right_source", "right", "score"]
    else:
        pairs = pd.read_parquet(data / "dedupe" / f"{name}.pairs.parquet").drop(
            columns="match_weight"
        )
        names = ["left", "right", "score"]
    return Dedupe(
        pairs.set_axis(names, axis=1),
        entities.rename(columns={"unique_id": "id"}),
        {"one_table": True, **{name: name for name in names}},
    )
