"""Random sequences of changes, under random combinations of options, beside a plain model."""

import re
from collections import Counter
from copy import copy
from functools import partial

import pandas as pd
import pytest

from bcc_spark import InputError, cluster_local, evaluate, load_local, update
from bcc_spark.engines.local import calls
from scripts.in_memory import InShards
from tests.support import decoded, labels
from tests.updating.worlds import World

#: Drawn rules may well contradict each other.
CONTRADICTION = "contradict|max_size is too small"
#: Options that ``evaluate`` lacks.
SEARCH = ("merge", "seed", "certify", "margins")


def obeys(model, result):
    """Verdicts that have come to contradict a rule give way to an erasure, with a warning."""
    if (result.summary.update or {}).get("verdicts_set_aside"):
        model.overrides = []
    return model.obeys(labels(result))


def check_counts(model, result):
    cluster_of, summary = labels(result), result.summary
    edges = [
        [cluster_of[n] for n in pair] for pair, s in model.scores.items() if s > model.threshold
    ]
    sizes, cut = Counter(cluster_of.values()), [ends for ends in edges if ends[0] != ends[1]]
    assert (
        sorted(cluster_of) == model.nodes
        and summary.nodes == len(cluster_of)
        and obeys(model, result)
    )
    assert summary.cost == pytest.approx(model.cost(cluster_of))
    assert (summary.edges, summary.cut_edges) == (len(edges), len(cut))
    assert (summary.clusters, summary.largest_cluster) == (len(sizes), max(sizes.values()))
    clusters = result.clusters.set_index("cluster_id")
    assert clusters.filter(like="size").sum(axis=1).to_dict() == sizes and clusters.index.is_unique
    assert +Counter(clusters["cut_edges"].to_dict()) == Counter(c for ends in cut for c in ends)
    assert +Counter(clusters["edges"].to_dict()) == Counter(a for a, b in edges if a == b)


def check_changes(before, result, gone):
    of_members = result.changes[result.changes["change"] != "edited"]
    after, listed = labels(result), {*of_members["cluster_id"]}
    differing = {*before.items()} ^ {*after.items()}
    assert listed == {cluster for _, cluster in differing} - {int(id) for _, id in gone}
    moved = sum(after.get(node, cluster) != cluster for node, cluster in before.items())
    assert result.summary.moved_nodes == moved
    assert result.summary.moved_share == moved / len(before.keys() & after.keys())


def check_retired(given, result):
    current, retired = {*result.clusters["cluster_id"]}, result.retired
    assert given - current <= {*retired["cluster_id"]} and retired["cluster_id"].is_unique
    assert {*retired["current_id"].dropna()} <= current and not current & {*retired["cluster_id"]}


def check_learned(world, result):
    """The plain model knows no probabilities, so ``evaluate`` recounts the cost."""
    cluster_of, model = labels(result), world.model()
    assert sorted(cluster_of) == model.nodes
    assert "max_degree" in world.options or obeys(model, result)
    options = {name: value for name, value in world.options.items() if name not in SEARCH}
    assert result.summary.cost == evaluate(world.rows, result, learn=result, **options).cost


def check_records(world, result):
    records = result.left_records if world.shape == "sides" else result.records
    if world.shape == "records":
        assert sorted(records["n"]) == sorted(world.rows["n"])
    elif world.records is not None:
        ids = records["left" if world.shape == "sides" else "id"].map(str)
        expected = sorted((str(id), age) for (_, id), age in world.records.items())
        assert sorted(zip(ids, records["age"])) == expected
    if records is not None and "merge" in world.options:
        merged = result.left_merged if world.shape == "sides" else result.merged
        sizes = records.groupby("cluster_id").size().to_dict()
        assert dict(zip(merged["cluster_id"], merged["size"])) == sizes
        assert records.groupby("cluster_id")["canonical_id"].nunique().max() == 1
    assert records is None or (records.groupby("cluster_id")["keep"].sum() == 1).all()


def as_another_tools(world):
    """Clusters of a few near nodes, each named after a member, as GraphFrames names them."""
    nodes = pd.DataFrame(sorted(world.nodes), columns=["kind", "id"])
    number = nodes["id"].astype(int)
    nodes["component"] = number.groupby(number % 1000 // 2).transform("min")
    if world.shape == "table":
        return nodes.drop(columns="kind")
    return nodes.rename(columns={"kind": "source" if world.has_sources else "side"})


def first_result(world, **stored):
    more = world.records_argument(world.records)
    if (more or world.shape == "records") and world.options["seed"] % 2:
        world.options["merge"] = "commonest"
    if world.pick(True, False):
        more["previous"] = as_another_tools(world)
    if world.options.get("score") == "score" and world.pick(True, False, False, False):
        answers = world.rows[:50]
        if world.options["missing"] == "apart":
            del world.options["missing"]
        more["learn"] = answers.drop(columns="score").assign(match=answers["score"] > 0.5)
    for count in (80, 40, 20, 10, 5, 0, 0):  # Until the rules fit together.
        world.verdicts = world.verdicts[:0]
        more["overrides"] = world.review(count)
        try:
            return cluster_local(world.rows, updatable=True, **world.options, **more, **stored)
        except InputError as error:
            assert re.search(CONTRADICTION, str(error))
            if not count:
                world.options.pop("max_size")


@pytest.mark.parametrize(
    "seed", [*range(15), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(15, 50))]
)
def test_every_figure_stays_exact_and_nothing_erased_stays(seed, tmp_path, monkeypatch):
    world, out = World(seed), tmp_path / "out"
    if "batch_edges" in world.options:  # What outgrows a batch is then searched in shards.
        monkeypatch.setattr(calls, "Local", InShards)
    stored = {"output": out, "overwrite": True} if seed % 4 else {}
    form = world.pick("parquet", "parquet", "csv", "json")
    result = first_result(world, **stored, output_format=form)
    searched, given = [], set()
    while len(searched) < 5:
        before, saved = labels(result), copy(world)
        change, gone = world.step()
        again = partial(update, load_local(out) if seed % 2 else result, **change, **stored)
        try:
            result = again()
        except InputError as error:
            assert re.search(CONTRADICTION, str(error))
            world = saved
            continue
        if result.summary.learned:
            check_learned(world, result)
        else:
            check_counts(world.model(), result)
        check_changes(before, result, gone)
        check_records(world, result)
        given = (given | {*before.values()}) - {int(id) for _, id in gone}
        check_retired(given, result)
        left = f"{decoded(tmp_path)} {result.summary} {result.report()}" if gone else ""
        assert not [id for _, id in gone if str(id) in left]
        if stored and world.pick(True, False, False):
            assert labels(retried := again()) == labels(result)
            assert "very update" in retried.summary.warnings[0]
        searched.append(result.summary.update["searched_nodes"] / result.summary.nodes)
    reach_far = {"max_degree", "certify", "margins", "batch_edges"} & world.options.keys()
    assert min(searched) < 0.5 or reach_far or result.summary.learned
