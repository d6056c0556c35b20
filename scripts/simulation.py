"""Answers simulated from the true entities, for tests and benchmarks."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from bcc_spark import LocalResult, evaluate
from bcc_spark.api.arguments import job_of
from bcc_spark.core.arrays import components, encode
from bcc_spark.core.job import Job
from bcc_spark.engines.local import calls
from bcc_spark.engines.local.engine import Local
from bcc_spark.match.matching import MatchedTables
from bcc_spark.review.learning import GOAL, ROUND, Asker
from bcc_spark.run import matching
from scripts.real_data import LabelledSet, f1_of_nodes


def is_match(dataset: LabelledSet, pairs: pd.DataFrame) -> pd.Series:
    """What somebody who knows the entities would say."""
    kind = [name for name in ("side", "source") if name in dataset.entities]
    entity = dataset.entities.set_index([*kind, "id"])["entity"]

    pairs = pairs.rename(columns={"id_l": "left", "id_r": "right"})

    def of(side: str) -> Any:
        nodes = pairs.assign(side=side, source=pairs.get(f"{side}_source"), id=pairs[side])
        return entity.reindex(nodes.set_index([*kind, "id"]).index).to_numpy()

    return pd.Series(of("left") == of("right"), pairs.index)


def job_for(dataset: LabelledSet, **more: Any) -> Job:
    return job_of(dataset.columns | more, pairs=dataset.pairs, engine="local", is_learned=True)


def matched(dataset: LabelledSet) -> MatchedTables:
    """Match a set once. Passing that on as ``matched`` spares each run on it that work."""
    job = job_for(dataset)
    made = matching.matched(Local(job), job)
    assert made
    return made


def asker_of(dataset: LabelledSet, seed: int = 0, **more: Any) -> Asker:
    job = job_for(dataset, seed=seed, **more)
    return Asker(Local(job), job)


def simulated_answers(
    dataset: LabelledSet, seed: int = 0, wrong: float = 0, **more: Any
) -> pd.DataFrame:
    """Five rounds of ``questions``. The share ``wrong`` of the answers is turned round."""
    asker = asker_of(dataset, seed, **more)
    rng = np.random.default_rng(seed)
    answers = None
    for _ in range(GOAL // ROUND):
        asked = pd.DataFrame([question.row() for question in asker.ask(answers, ROUND)])
        if asked.empty:
            break
        asked["match"] = is_match(dataset, asked) ^ (rng.random(len(asked)) < wrong)
        answers = pd.concat([answers, asked], ignore_index=True)
    assert answers is not None
    return answers


def f1(dataset: LabelledSet, clustering: Any) -> float:
    return evaluate(dataset.pairs, clustering, entities=dataset.entities, **dataset.columns).f1 or 0


def f1_of_matching(dataset: LabelledSet, **more: Any) -> float:
    return f1_of_result(dataset, calls.cluster(job_for(dataset, **more)))


def f1_of_result(dataset: LabelledSet, result: LocalResult) -> float:
    """Counted here, since ``evaluate`` would match the tables again."""
    sides = [result.nodes] if result.left is None else [result.left, result.right]
    frames = [side.iloc[:, :2].set_axis(["id", "cluster_id"], axis=1) for side in sides]
    nodes = pd.concat(frames, keys=["left", "right"][: len(frames)], names=["side"]).reset_index(
        "side"
    )
    return f1_of_nodes(nodes.merge(dataset.entities))


def f1_of_components(dataset: LabelledSet, made: MatchedTables) -> float:
    """Give the F1 of components of the same pairs, at the cosine that is best by all labels."""
    pairs = made.pairs.table.load()
    keys = made.matcher.keys
    nodes = dataset.entities.assign(side=dataset.entities.get("side", "left"))
    ids = pa.table({"id": nodes["id"]})
    key = np.where(nodes["side"] == "right", keys.natural(1, ids), keys.natural(0, ids))
    known, code = encode(np.append(key, keys.all_in(0, pairs)))
    first, second = np.split(code[len(key) :], 2)
    edges = (pairs["score"].to_numpy() >= least for least in np.linspace(0.05, 1, 39))
    labels = (components(len(known), first[edge], second[edge]) for edge in edges)
    return max(f1_of_nodes(nodes.assign(cluster_id=label[code[: len(key)]])) for label in labels)
