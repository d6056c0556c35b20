"""Without answers only what is sure is merged, and the rest is in ``possible``."""

import numpy as np
import pandas as pd
import pytest

from bcc_spark import InputError, cluster_local, load_local, update
from scripts.in_memory import cluster_in_shards
from scripts.real_data import LabelledSet
from scripts.scenarios import merged_share, merges_of, without_duplicates
from scripts.simulation import f1_of_matching, simulated_answers
from tests.match.sets import ALL, EACH_KIND, ONE, TABLE, TWO, clusters, run
from tests.support import CASES

PROBES = "flats jobs volumes recurring places same-email git-authors plus-sign merged-address"
EACH_PROBE = pytest.mark.parametrize("name", PROBES.split())


def read(name):
    return pd.read_csv(CASES / "lookalikes" / f"{name}.csv", dtype=str, na_filter=False)


def probed(name):
    """The set, and its rows that carry the difficulty."""
    rows = read(name)
    dataset = LabelledSet(rows.drop(columns=["entity", "probe"]), rows[["id", "entity"]], ALL)
    return dataset, rows.loc[rows["probe"] != "", ["id", "entity", "probe"]]


def probe_pairs(probes, result):
    rows = probes.merge(result.nodes)
    pairs = rows.merge(rows, on="probe", suffixes=("_l", "_r")).query("id_l < id_r")
    return pairs.assign(
        is_true=pairs["entity_l"] == pairs["entity_r"],
        is_merged=pairs["cluster_id_l"] == pairs["cluster_id_r"],
    )


def cluster_pairs(rows):
    return [*map(frozenset, zip(rows["cluster_id_l"], rows["cluster_id_r"]))]


@EACH_PROBE
def test_lookalikes_stay_apart_and_duplicates_are_merged_or_possible(name):
    dataset, probes = probed(name)
    result = run(dataset)
    pairs = probe_pairs(probes, result)
    assert len(pairs) and pairs.query("is_merged and not is_true").empty
    assert {*cluster_pairs(pairs.query("is_true and not is_merged"))} <= {
        *cluster_pairs(result.possible)
    }


@pytest.mark.slow
@EACH_PROBE
def test_a_hundred_answers_get_every_lookalike_right(name):
    dataset, probes = probed(name)
    pairs = probe_pairs(probes, run(dataset, learn=simulated_answers(dataset)))
    assert pairs.query("is_merged != is_true").empty


@pytest.mark.parametrize("name", ["household", "variants-sku", "orders", "symbols", "signs2"])
def test_small_tables_of_distinct_things_lose_no_row(name):
    rows = read(name)
    assert len(cluster_local(rows, id=rows.columns[0], fields="all").merged) == len(rows)


def test_a_column_of_noise_hides_no_duplicate():
    rows = read("customers-uuid")
    moments = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.arange(len(rows)) ** 2 * 97, "s")
    result = cluster_local(rows.assign(loaded=moments), **ALL)
    assert clusters(result) == clusters(cluster_local(rows.drop(columns="uuid"), **ALL))
    assert {*result.summary.matching["left_out"]} == {"uuid", "loaded"}


def test_all_but_one_column():
    assert clusters(run(ONE, fields="all,-phone")) == clusters(run(ONE, fields="name,address,town"))
    with pytest.raises(InputError, match="fone"):
        run(ONE, fields="all,-fone")


@EACH_KIND
def test_a_set_without_duplicates_keeps_its_rows(dataset):
    assert merged_share(run(without_duplicates(dataset))) <= 0.01


def test_most_duplicates_are_merged_or_possible_and_the_summary_counts_both():
    result = run(ONE)
    merges = merges_of(ONE, result)
    assert merges.strangers < 0.01 and merges.found > 0.35 and merges.reachable > 0.85
    merged, possible = len(TABLE) - len(result.merged), len(result.possible)
    assert f"{merged} duplicates merged, and {possible} possible ones to review" in str(result)
    assert not result.summary.warnings


@pytest.mark.parametrize("dataset", [ONE, TWO], ids=["one", "two"])
@pytest.mark.parametrize("cluster", [cluster_local, cluster_in_shards])
def test_possible_has_the_likeliest_pair_of_each_two_clusters(dataset, cluster):
    result = cluster(dataset.pairs, **dataset.columns, threshold=0.97, batch_edges=3000)
    home = clusters(result)
    pairs = result.pairs.assign(
        cluster_id_l=result.pairs["id_l"].map(home), cluster_id_r=result.pairs["id_r"].map(home)
    ).query("cluster_id_l != cluster_id_r and probability >= 0.1")
    best = pairs["probability"].groupby(np.array(cluster_pairs(pairs))).max()
    possible = result.possible
    assert len(best) == len(possible) == result.summary.possible > 0
    assert dict(zip(cluster_pairs(possible), possible["probability"])) == best.to_dict()
    for end in "lr":
        assert possible[f"id_{end}"].map(home).equals(possible[f"cluster_id_{end}"])


def test_a_verdict_takes_a_pair_out_of_possible(tmp_path):
    first = run(ONE, updatable=True, output=tmp_path / "out", output_format="csv")
    verdicts = first.possible[["id_l", "id_r"]][:2].assign(match=[True, False])
    assert len(load_local(tmp_path / "out").possible) == len(first.possible)
    after = update(first, overrides=verdicts)
    assert after.possible.merge(verdicts).empty and len(after.possible)


@pytest.mark.parametrize("has_answers", [False, True])
def test_a_higher_threshold_is_stricter(has_answers):
    learn = simulated_answers(ONE) if has_answers else None
    counts = [run(ONE, learn=learn, threshold=t).summary.clusters for t in (0.2, 0.5, 0.9, 0.9999)]
    assert counts == sorted(counts) and counts[0] < counts[-1]
    with pytest.raises(InputError, match="threshold is a probability"):
        run(ONE, learn=learn, threshold=1)


def test_the_best_guess_finds_more_and_a_cautious_model_stays_so_for_the_next_table():
    sure = run(ONE)
    assert f1_of_matching(ONE, threshold=0.5) > f1_of_matching(ONE)
    assert clusters(run(ONE, learn=sure)) == clusters(sure)
    assert clusters(run(ONE, learn=sure, threshold=0.5)) == clusters(run(ONE, threshold=0.5))


def test_a_few_answers_do_not_end_the_caution():
    dataset, probes = probed("flats")
    answers = simulated_answers(dataset)[:5]
    assert probe_pairs(probes, run(dataset, learn=answers)).query("is_merged and not is_true").empty


def test_an_erasure_names_the_likely_duplicates_that_stay(caplog):
    first = run(ONE, updatable=True)
    likeliest = first.possible.nlargest(1, "probability").iloc[0]
    after = update(first, erase=pd.DataFrame({"id": [likeliest["id_l"]]}))
    assert likeliest["id_r"] in clusters(after)
    assert "may be the same person" in caplog.text and repr(likeliest["id_r"]) in caplog.text
