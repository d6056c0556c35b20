"""The ``dedupe`` library on the raw tables, with a hundred answers to its own questions.

pip install dedupe 'BTrees<6'; python -m scripts.benchmark_dedupe DATA [SET ...]
"""

import argparse
import random
import signal
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import dedupe
import numpy as np
import pandas as pd

from scripts.real_data import FITTED, SET_ASIDE, LabelledSet, f1_of_nodes, raw
from scripts.tables import head, row

_ANSWERS, _TRIES, _MOST_SECONDS = 100, 3, 300
_THRESHOLDS = (0.1, 0.3, 0.5, 0.7, 0.9)
#: Its manual advises the type ``Text`` for long fields. Here, those with more words on average.
_MOST_WORDS = 12


def _records(table: pd.DataFrame) -> dict[int, dict[str, Any]]:
    """Cleaned as in its examples: in lower case, and None for a blank. Each holds its id."""
    text = table.astype("string").apply(lambda column: column.str.lower().str.strip())
    text = text.astype(object).where(text.fillna("") != "", None).assign(id=table["id"])
    return {record["id"]: record for record in text.to_dict("records")}


def _variable(column: pd.Series) -> Any:
    text = column.dropna().astype(str)
    if text.str.count(" ").mean() > _MOST_WORDS:
        return dedupe.variables.Text(column.name, corpus=text.str.lower(), has_missing=True)
    return dedupe.variables.String(column.name, has_missing=True)


def best_f1(dataset: LabelledSet, seed: int) -> float:
    """Give dedupe's F1 at the threshold that is best by all labels."""
    random.seed(seed)
    np.random.seed(seed)
    tables = [table for table in (dataset.pairs, dataset.columns["against"]) if table is not None]
    sides = ["left", "right"][: len(tables)]
    known = dataset.entities.assign(side=dataset.entities.get("side", "left"))
    entity = known.set_index(["side", "id"])["entity"].to_dict()
    records = [_records(table) for table in tables]
    shared = [name for name in tables[0] if name != "id" and name in tables[-1]]
    kind = dedupe.RecordLink if len(tables) > 1 else dedupe.LabelledSet
    peer = kind([_variable(tables[0][name]) for name in shared], num_cores=0, in_memory=True)
    peer.prepare_training(*records)
    for _ in range(_ANSWERS):
        pair = peer.uncertain_pairs().pop()
        is_match = entity["left", pair[0]["id"]] == entity[sides[-1], pair[1]["id"]]
        peer.mark_pairs(
            {"match": ([pair] if is_match else []), "distinct": ([pair] if not is_match else [])}
        )
    peer.train()
    scores = peer.score(peer.pairs(*records))

    def f1(clusters: list[list[tuple[str, int]]]) -> float:
        place = {node: number for number, nodes in enumerate(clusters) for node in nodes}
        alone = enumerate(zip(known["side"], known["id"]), len(clusters))
        return f1_of_nodes(
            known.assign(cluster_id=[place.get(node, number) for number, node in alone])
        )

    if len(tables) > 1:
        joins = (peer.one_to_one(scores, threshold) for threshold in _THRESHOLDS)
    else:
        joins = (peer.cluster(scores, threshold) for threshold in _THRESHOLDS)
    return max(f1([[*zip(sides * len(ids), ids)] for ids, _ in clusters]) for clusters in joins)


def first_f1(dataset: LabelledSet) -> float:
    """Give the F1 of dedupe's first run that trains.

    It cannot if its questions happen to find too few matches.
    """
    for seed in range(1, _TRIES):
        with suppress(ValueError):
            return best_f1(dataset, seed)
    return best_f1(dataset, _TRIES)


def _give_up(*_: object) -> None:
    raise TimeoutError


def _f1_in_time(dataset: LabelledSet) -> float:
    signal.signal(signal.SIGPROF, _give_up)
    signal.setitimer(signal.ITIMER_PROF, _MOST_SECONDS, 10)  # Again, should it be swallowed.
    try:
        return first_f1(dataset)
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def main(data: Path, names: list[str]) -> None:
    head("Set", "F1", "Processor time")
    for name in names:
        began = time.process_time()
        try:
            f1 = f"{_f1_in_time(raw(data, name)):.3f}"
        except Exception as error:  # A set that it cannot finish is a finding too.
            f1 = type(error).__name__
        row(name, f1, f"{time.process_time() - began:.0f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("sets", nargs="*", default=[*FITTED, *SET_ASIDE])
    main(*vars(parser.parse_args()).values())
