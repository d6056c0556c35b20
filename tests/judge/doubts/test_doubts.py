import json
from itertools import combinations

import pandas as pd
import pytest

from bcc_spark import InputError, cluster_local, load_local, questions, update
from scripts.benchmark_accuracy import counts, mended_by
from scripts.customers import customers
from scripts.real_data import LabelledSet
from tests.support import CASES, labels, random_pairs, sharded

ONE = {"one_table": True, "score": "score"}


def clique(name, size, score=0.9):
    return [(f"{name}{a}", f"{name}{b}", score) for a, b in combinations(range(size), 2)]


def between(one, other, size, score):
    return [(f"{one}{a}", f"{other}{b}", score) for a in range(size) for b in range(size)]


def table(rows):
    return pd.DataFrame(rows, columns=["left", "right", "score"])


def kinds(asked):
    return [{row.left[0], row.right[0]} for row in asked.itertuples()]


#: a and b are held by little, c and d are nearly joined, and each p is a close call by itself.
CLOSE_CALLS = table(
    [
        *(row for name in "abcde" for row in clique(name, 8)),
        *between("a", "b", 8, 0.56),
        *between("c", "d", 8, 0.44),
        *((f"p{n}", f"q{n}", 0.501) for n in range(300)),
    ]
)


@pytest.mark.parametrize("batch", [10_000, 600])
def test_whole_clusters_come_before_single_nodes(batch):
    asked = kinds(questions(sharded(CLOSE_CALLS, **ONE, batch_edges=batch), count=3))
    assert sorted(map("".join, map(sorted, asked))) == ["ab", "cd", "pq"]


def test_verdicts_move_whole_clusters_and_hold_in_later_updates():
    result = cluster_local(CLOSE_CALLS, **ONE, updatable=True)
    asked = questions(result, count=2)
    mended = update(result, overrides=asked.assign(match=["c" in kind for kind in kinds(asked)]))
    for later in (mended, update(mended, add=table([("a0", "b7", 0.6)]), whole=True)):
        cluster_of = labels(later)
        for names, clusters in {"a": 1, "b": 1, "ab": 2, "cd": 1}.items():
            assert len({cluster_of["node", f"{a}{n}"] for a in names for n in range(8)}) == clusters
    assert not {*questions(mended, count=500)["pair_key"]} & {*asked["pair_key"]}


def test_a_question_names_both_groups_and_its_answer_ends_the_matter():
    result = cluster_local(CLOSE_CALLS, **ONE)
    (kind,) = kinds(first := questions(result, count=1))
    for side in ("left", "right"):
        letter = first[side][0][0]
        assert sorted(json.loads(first[f"group_{side}"][0])) == [f"{letter}{n}" for n in range(8)]
        assert first[f"others_{side}"][0].endswith("; and 2 more")
    for match in (True, False):
        assert kinds(questions(result, answers=first.assign(match=match), count=1)) != [kind]


def test_a_cluster_above_one_batch_is_named(caplog):
    result = sharded(table([*clique("a", 30), *clique("b", 3)]), **ONE, batch_edges=100)
    assert kinds(questions(result))[0] == {"b"} and "30 nodes is too large" in caplog.text


def test_ties_come_before_a_sure_pair():
    result = cluster_local(CASES / "ties.csv", score="score", unique="both", margins=True)
    first, second, *rest = questions(result)["a"]
    assert "a1" in (first, second) and {first, second} & {"a3", "a4"} and "a2" in rest


def test_verdicts_mend_made_up_customers():
    made = customers(200)
    dataset, result = (
        LabelledSet(made.pairs, made.entities, ONE),
        cluster_local(made.pairs, **ONE, updatable=True),
    )
    assert counts(dataset, result).wrong - mended_by(dataset, result, questions(result)).wrong > 50


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"one_table": True},
        {"unique": "both"},
        {"unique": "left", "missing": "ignore"},
        {"max_size": 3},
        {"max_degree": 3},
    ],
    ids=str,
)
def test_any_one_answer_can_be_applied_and_no_pair_comes_twice(options):
    for seed in range(6):
        result = cluster_local(random_pairs(seed), score="score", updatable=True, **options)
        asked = questions(result, count=3)
        every = pd.concat([asked, questions(result, answers=asked, count=99)], ignore_index=True)
        assert every["pair_key"].is_unique
        assert every["pair_key"].tolist() == questions(result, count=102)["pair_key"].tolist()
        for match in (True, False) if len(asked) else ():
            cluster_of = labels(update(result, overrides=asked[:1].assign(match=match)))
            sides = ("node", "node") if result.left is None else ("left", "right")
            ends = (
                cluster_of[side, asked[name][0]] for side, name in zip(sides, ("left", "right"))
            )
            assert (len({*ends}) == 1) == match


def test_a_verdict_on_an_unlisted_pair_survives_lost_zeros(command, tmp_path):
    table([("001", "002", 0.9), ("002", "003", 0.9), ("1", "3", 0.9)]).to_csv(
        pairs := tmp_path / "pairs.csv", index=False
    )
    command(
        "cluster",
        pairs,
        out := tmp_path / "out",
        "--one-table",
        "--score=score",
        "--missing=ignore",
        "--updatable",
    )
    command("questions", out, file := tmp_path / "verdicts.csv", "--audit")
    rows = pd.read_csv(file, dtype=str).query("left == '001' and right == '003'")
    rows.assign(left=1, right=3, match="no").to_csv(file, index=False)
    command("update", out, out, "--overwrite", "--overrides", file)
    cluster_of = labels(load_local(out))
    assert (
        cluster_of["node", "001"] != cluster_of["node", "003"]
        and cluster_of["node", "1"] == cluster_of["node", "3"]
    )


def test_keyed_records_have_nothing_to_ask():
    result = cluster_local(pd.DataFrame({"id": [1, 2], "mail": ["a", "a"]}), id="id", keys="mail")
    with pytest.raises(InputError, match="nothing to ask"):
        questions(result)


def test_the_report_does_not_doubt_copies():
    table = customers(40).records
    copies = pd.concat([table[:1]] * 30).assign(id=[f"copy{n}" for n in range(30)], name="Ty Po")
    page = cluster_local(
        pd.concat([table, copies.assign(address="1 Odd AuditRow", phone="9")]),
        id="id",
        fields="all",
    ).report()
    largest, doubtful = page.split("Most doubtful clusters")
    assert "Ty Po" in largest and "Ty Po" not in doubtful and "<tbody>" in doubtful
