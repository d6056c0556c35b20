"""Verdicts about groups, as overrides."""

import json
import random

import numpy as np
import pandas as pd
import pytest

from bcc_spark import InputError, cluster_local, evaluate, load_local, questions, update
from bcc_spark.core.arrays import components
from bcc_spark.problem.group_links import links_of
from bcc_spark.problem.group_verdicts import Node, Verdict, VerdictRows, members_of
from tests.judge.doubts.test_doubts import ONE, between, clique, table
from tests.support import labels, sharded

MIXED = table([*clique("a", 4), *clique("b", 4), *between("a", "b", 4, 0.8), *clique("c", 5)])
A, B, C = ([f"{letter}{n}" for n in range(size)] for letter, size in zip("abc", (4, 4, 5)))


def verdict(one, other, match):
    groups = {"group_left": json.dumps(one), "group_right": json.dumps(other)}
    return pd.DataFrame([{"left": one[0], "right": other[0], "match": match, **groups}])


def entities(result):
    clusters = {}
    for (_, id), cluster in labels(result).items():
        clusters.setdefault(cluster, []).append(id)
    return sorted(map(sorted, clusters.values()))


@pytest.fixture
def result():
    return cluster_local(MIXED, **ONE, updatable=True)


def test_groups_part_and_join_whole_where_a_pair_moves_one_node(result):
    for one, other, match, wanted in ((A, B, False, [A, B, C]), (A + B, C, True, [A + B + C])):
        rows = verdict(one, other, match)
        assert entities(update(result, overrides=rows)) == wanted
        assert entities(update(result, overrides=rows[["left", "right", "match"]])) != wanted
        assert entities(sharded(MIXED, **ONE, overrides=rows, batch_edges=20)) == wanted
        assert evaluate(MIXED, result, overrides=rows, **ONE).broken_rules > 0


def test_a_later_verdict_overrules_and_undoing_it_brings_the_earlier_back(result):
    split = update(result, overrides=verdict(A, B, False))
    join = verdict(B[::-1], A[::-1], True)
    joined = update(split, overrides=join)
    assert entities(joined) == [A + B, C]
    assert entities(update(joined, overrides=join.assign(match="unsure"))) == [A, B, C]


def test_a_split_overrules_an_earlier_answer_about_a_pair(result):
    pair = pd.DataFrame({"left": ["a2"], "right": ["b2"], "match": [True]})
    split = update(update(result, overrides=pair), overrides=verdict(A, B, False))
    assert entities(split) == [A, B, C]
    moved = update(split, overrides=pair.assign(left="a3"))
    assert entities(moved) in ([A[:3], ["a3", *B], C], [[*A, "b2"], ["b0", "b1", "b3"], C])


def test_two_splits_of_one_cluster_both_hold_in_either_order_and_at_once(result):
    first, second = verdict(A[:2], A[2:] + B, False), verdict(B[2:], A + B[:2], False)
    wanted = [A[:2], A[2:] + B[:2], B[2:], C]
    assert entities(update(result, overrides=pd.concat([first, second]))) == wanted
    for earlier, later in ((first, second), (second, first)):
        assert entities(update(update(result, overrides=earlier), overrides=later)) == wanted


@pytest.mark.parametrize("flag", ["erase", "deny"])
def test_a_verdict_outlasts_its_head_which_leaves_no_trace(result, tmp_path, flag):
    out, file = tmp_path / "out", tmp_path / "verdicts.csv"
    verdict(A, B, False).to_csv(file, index=False)
    split = update(result, overrides=file)
    gone = update(split, **{flag: pd.DataFrame({"id": ["a0", "b2"]})}, output=out)
    wanted = [A[1:], ["b0", "b1", "b3"], C]
    assert entities(gone) == entities(update(gone, whole=True)) == wanted
    kept = pd.read_parquet(out / "kept" / "overrides").to_csv()
    assert "a1" in kept and "a0" not in kept and "b2" not in kept
    assert "still holds erased people" in " ".join(gone.summary.warnings)


def test_a_file_is_named_if_only_a_group_holds_the_erased(result, tmp_path):
    verdict(A, B, False).to_csv(file := tmp_path / "verdicts.csv", index=False)
    gone = update(update(result, overrides=file), erase=pd.DataFrame({"id": ["b2"]}))
    assert "still holds erased people, in 1 rows" in " ".join(gone.summary.warnings)


def test_a_full_run_takes_groups_over_even_without_their_head(result, tmp_path):
    update(result, overrides=verdict(A, B, False), output=tmp_path / "out")
    pairs = MIXED.query("left != 'a0'")
    later = cluster_local(pairs, **ONE, previous=load_local(tmp_path / "out"))
    assert entities(later) == [A[1:], B, C] and "'a0'" in later.summary.warnings[0]


def test_two_sides():
    pairs = pd.DataFrame([(f"u{a}", f"i{b}") for a in range(4) for b in range(4)], columns=[*"ui"])
    members = [
        [["left", f"u{n}"] for n in ns] + [["right", f"i{n}"] for n in ns] for ns in ("01", "23")
    ]
    rows = (
        verdict(*members, False).rename(columns={"left": "u", "right": "i"}).assign(u="u0", i="i2")
    )
    assert entities(cluster_local(pairs, overrides=rows)) == [
        ["i0", "i1", "u0", "u1"],
        ["i2", "i3", "u2", "u3"],
    ]


def test_settled_groups_are_not_asked_about_again(result):
    asked = questions(update(result, overrides=verdict(A + B, C, True)), count=100)
    assert "c" not in "".join([*asked["left"], *asked["right"]])  # That group was seen whole.
    assert len(asked)


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"group_left": "a1; a2"}, "a group is a JSON list"),
        ({"group_left": '[["crm", "a1"]]'}, "a group is a JSON list"),
        ({"group_left": '["b1"]'}, "'b1' in both of its groups"),
        ({"group_left": '["A1"]'}, "ids that the input lacks"),
    ],
)
def test_a_miswritten_group_is_refused(result, change, said):
    with pytest.raises(InputError, match=said):
        update(result, overrides=verdict(A, B, False).assign(**change))


def test_new_verdicts_that_contradict_each_other_are_refused(result):
    rows = pd.concat([verdict(A, B, True), verdict(B, C, True), verdict(A, C, False)])
    with pytest.raises(InputError, match="contradict each other"):
        update(result, overrides=rows)


def series(seed):
    """Random splits and joins, each about the clusters that the one before has left."""
    rng = random.Random(seed)
    nodes = [Node(0, None, str(number)) for number in range(12)]
    clusters, verdicts = [nodes[:5], nodes[5:9], nodes[9:]], []
    for turn in range(1, 9):
        rng.shuffle(clusters)
        one = rng.sample(clusters[-1], len(clusters.pop()))
        if clusters and (len(one) == 1 or rng.random() < 0.5):
            verdicts.append(Verdict((one, other := clusters.pop()), True, turn))
            clusters.append(one + other)
        else:
            cut = rng.randrange(1, len(one))
            verdicts.append(Verdict((one[:cut], one[cut:]), False, turn))
            clusters += [one[:cut], one[cut:]]
    return verdicts, clusters


def test_after_any_series_of_splits_and_joins_the_links_say_what_was_seen():
    for verdicts, clusters in map(series, range(500)):
        cluster_of = {node: number for number, members in enumerate(clusters) for node in members}
        links = links_of(verdicts, VerdictRows(one_table=True, has_sources=False))
        assert all((cluster_of[a] == cluster_of[b]) == match for a, b, match, *_ in links)
        named = members_of(verdicts)
        ends = np.array([[*map(named.index, link[:2])] for link in links if link.match], int)
        tied = components(len(named), *ends.reshape(-1, 2).T)
        assert len({*tied}) == len({cluster_of[node] for node in named})
