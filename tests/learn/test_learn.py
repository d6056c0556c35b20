"""``learn`` and ``questions``, with answers simulated from the generator's entities."""

import numpy as np
import pandas as pd
import pytest

import bcc_spark
from bcc_spark import InputError, cluster_local, evaluate, load_local, questions
from bcc_spark.core.machine import Cores
from bcc_spark.learn.kernel.standing import PARTS, STEP, UNIT, standings
from scripts.customers import customers
from scripts.real_data import LabelledSet
from scripts.simulation import f1, is_match, simulated_answers
from tests.support import ROOT, labels, sharded

OPTIONS = {"one_table": True, "score": "score"}


@pytest.fixture(scope="module")
def table():
    made = customers(seed=1)
    return LabelledSet(made.pairs, made.entities, OPTIONS)


@pytest.fixture(scope="module")
def sides(table):
    """The odd records against the even ones."""
    is_odd = table.pairs[["left", "right"]].map(lambda id: int(id[1:]) % 2 == 1)
    turned = table.pairs.rename(columns={"left": "right", "right": "left"})
    pairs = pd.concat([table.pairs[is_odd.left > is_odd.right], turned[is_odd.left < is_odd.right]])
    side = np.where(table.entities["id"].str[1:].astype(int) % 2, "left", "right")
    return LabelledSet(
        pairs.reset_index(drop=True), table.entities.assign(side=side), {"score": "score"}
    )


@pytest.fixture(scope="module")
def answers(table):
    return simulated_answers(table)


@pytest.fixture(scope="module")
def learned(table, answers):
    return cluster_local(table.pairs, learn=answers, margins=True, certify=True, **OPTIONS)


def test_the_example_is_the_generators():
    for kind, rows in customers()._asdict().items():
        assert (ROOT / f"examples/customers.{kind}.csv").read_text() == rows.to_csv(index=False)


@pytest.mark.parametrize("seed", range(5))
def test_standings_are_those_of_a_recount(seed):
    rng = np.random.default_rng(seed)
    node, score = rng.geometric(0.2, 300).astype(np.int32), rng.integers(5, 21, 300) * 50_000
    for end, mine, standing in zip(node, score, standings(node, score, 200_000, Cores()) / UNIT):
        rivals = score[node == end]
        counts = 1 + (rivals > mine).sum(), (abs(rivals - mine) <= PARTS / 10).sum(), len(rivals)
        lead = (mine - rivals[rivals < mine].max(initial=200_000)) / (PARTS / 10)
        behind = (rivals.max() - mine) / PARTS / STEP
        assert standing == pytest.approx([behind, *np.log(counts), lead], abs=2 / UNIT)


@pytest.mark.parametrize("shape", ["table", "sides"])
@pytest.mark.parametrize("wrong", [0, 0.05])
def test_a_hundred_answers_beat_the_defaults(request, shape, wrong):
    dataset = request.getfixturevalue(shape)
    answers = simulated_answers(dataset, wrong=wrong)
    assert len(answers.drop_duplicates(["left", "right"])) == 100
    result = cluster_local(dataset.pairs, learn=answers, **dataset.columns)
    assert f1(dataset, result) > max(
        0.88, f1(dataset, cluster_local(dataset.pairs, **dataset.columns)) + 0.1
    )
    assert not result.summary.warnings


@pytest.mark.parametrize(
    ("kind", "change"),
    [
        ("score", lambda score: 40 * score - 25),
        ("score", lambda score: np.ceil(3000 ** (score - 0.3))),
        ("distance", lambda score: 100 * (1 - score)),
    ],
    ids=["weights", "counts", "distances"],
)
def test_scores_of_any_range(table, kind, change):
    pairs = table.pairs.assign(score=change(table.pairs["score"]))
    options = {"one_table": True, kind: "score"}
    answers = simulated_answers(LabelledSet(pairs, table.entities, options))
    result = cluster_local(pairs, learn=answers, **options)
    assert f1(table, result) > 0.88 and not result.summary.warnings
    pair = result.explain(answers.query("match")["left"].iloc[0])[0].inside.pairs[0]
    assert getattr(pair, kind) in {*pairs["score"]} and 0.5 < pair.probability <= 1


def test_no_order_and_no_repeat_changes_a_row_or_a_question(table, answers, learned):
    turned = table.pairs.rename(columns={"left": "right", "right": "left"})
    mixed = pd.concat([table.pairs[::2], turned]).sample(frac=1, random_state=0)
    again = cluster_local(mixed, learn=answers[::-1], margins=True, certify=True, **OPTIONS)
    assert labels(again) == labels(learned) and again.summary.learned == learned.summary.learned
    for given in (None, answers):
        asked = [questions(pairs, answers=given, **OPTIONS) for pairs in (table.pairs, mixed)]
        pd.testing.assert_frame_equal(*asked)


def test_shards_learn_the_same_model(table, answers, learned):
    result = sharded(table.pairs, learn=answers, batch_edges=len(table.pairs) // 20, **OPTIONS)
    assert result.summary.learned["model"] == learned.summary.learned["model"]
    assert result.summary.pivot_cost == learned.summary.pivot_cost
    assert f1(table, result) == pytest.approx(f1(table, learned), abs=0.01)


@pytest.mark.core
@pytest.mark.slow
def test_spark_asks_and_learns_the_same_above_one_batch(spark, table, answers):
    pairs, options = spark.createDataFrame(table.pairs), OPTIONS | {"batch_edges": 2000}
    here = cluster_local(table.pairs, learn=answers, effort="pivot", **OPTIONS)
    with bcc_spark.cluster(pairs, learn=answers, effort="pivot", **options) as result:
        assert labels(result) == labels(here) and result.summary.learned == here.summary.learned
    asked = questions(pairs, answers=answers, **options)
    pd.testing.assert_frame_equal(asked, questions(table.pairs, answers=answers, **OPTIONS))


def test_answers_only_teach_and_rules_hold(sides):
    answers = simulated_answers(sides)
    result = cluster_local(sides.pairs, score="score", learn=answers, unique="both")
    assert result.clusters[["left_size", "right_size"]].to_numpy().max() == 1
    cluster_of = labels(result)
    together = [
        cluster_of["left", a] == cluster_of["right", b]
        for a, b in answers[["left", "right"]].values
    ]
    assert result.summary.learned["contradicted"] == (answers["match"] != together).sum() > 0


def test_evaluate_counts_the_same_probabilities(table, answers, learned):
    assert evaluate(table.pairs, learned, learn=answers, **OPTIONS).cost == learned.summary.cost


def test_a_stored_model_serves_new_data_and_notices_other_scores(table, answers, tmp_path):
    table.pairs.to_csv(source := tmp_path / "pairs.csv", index=False)
    first = cluster_local(source, learn=answers, output=(out := tmp_path / "out"), **OPTIONS)
    stored = load_local(out)
    assert stored.summary.learned == first.summary.learned
    assert stored.explain("c1") == first.explain("c1") and "probabilit" in str(first.explain("c1"))
    stored.report(page := tmp_path / "report.html")
    assert "count probabilities" in page.read_text()
    assert labels(cluster_local(source, learn=out, **OPTIONS)) == labels(first)

    new = LabelledSet(*customers(seed=2)[1:], OPTIONS)
    result = cluster_local(new.pairs, learn=first, **OPTIONS)
    assert f1(new, result) > 0.88 and not result.summary.warnings
    assert result.summary.learned["model"] == first.summary.learned["model"]
    with pytest.raises(InputError, match="look unlike"):
        cluster_local(new.pairs.eval("score = score ** 0.5"), learn=out, **OPTIONS)


def test_answers_that_cannot_teach_get_a_warning(table, answers):
    def warnings(given):
        return " ".join(cluster_local(table.pairs, learn=given, **OPTIONS).summary.warnings)

    assert "too few" in warnings(answers[:12])
    assert "too few" in warnings(answers.assign(match=None))
    assert "all answers are no" in warnings(answers.assign(match=False))
    assert "'nobody'" in warnings(pd.concat([answers, answers[:1].assign(left="nobody")]))


def test_rare_matches_are_among_the_first_questions(table):
    crowd = pd.DataFrame(np.random.default_rng(0).integers(5000, size=(60_000, 2)).astype(str))
    crowd = crowd.set_axis(["left", "right"], axis=1).assign(score=1.0)  # All tie at the top.
    asked = questions(pd.concat([table.pairs, crowd]), **OPTIONS)
    assert 3 <= is_match(table, asked).sum() <= 17


def test_what_makes_no_sense_is_refused(table, answers):
    for options, message in [
        ({"learn": answers, "threshold": 7}, "threshold"),
        ({"learn": answers.assign(match="perhaps")}, "perhaps"),
        ({"learn": cluster_local(table.pairs, **OPTIONS)}, "no model"),
        ({"learn": answers, "score": None, "left": "left", "right": "right"}, "needs scores"),
    ]:
        with pytest.raises(InputError, match=message):
            cluster_local(table.pairs, **OPTIONS | options)
