"""Labels that we did not ask for: true pairs, and random ones."""

import pandas as pd
import pytest

from bcc_spark import cluster_local
from scripts.customers import customers
from scripts.in_memory import cluster_in_shards
from scripts.real_data import LabelledSet
from scripts.scenarios import old_labels
from scripts.simulation import f1, f1_of_matching, simulated_answers
from tests.match.sets import EACH_KIND, ENTITIES, ONE, run


@EACH_KIND
def test_they_do_no_harm(dataset):
    guess, labels = f1_of_matching(dataset, threshold=0.5), old_labels(dataset)
    assert f1_of_matching(dataset, learn=labels) > guess - 0.03
    assert f1_of_matching(dataset, learn=labels[labels["match"]]) > guess - 0.03


def test_they_do_not_spoil_our_own_answers():
    both = pd.concat([old_labels(ONE), simulated_answers(ONE)[["id_l", "id_r", "match"]]])
    assert f1_of_matching(ONE, learn=both) > 0.95


def test_the_model_is_the_same_in_shards():
    options = ONE.columns | {"learn": old_labels(ONE)}
    there = cluster_in_shards(ONE.pairs, **options, batch_edges=2000)
    assert run(ONE, **options).summary.learned["model"] == there.summary.learned["model"]


@pytest.mark.parametrize("seed", range(2))
def test_with_scored_pairs_they_join_no_more_than_they_show(seed):
    pairs = customers().pairs.set_axis(["id_l", "id_r", "score"], axis=1)
    dataset = LabelledSet(pairs, ENTITIES, {"score": "score", "one_table": True})
    learned = cluster_local(pairs, **dataset.columns, learn=old_labels(dataset, seed))
    assert f1(dataset, learned) > f1(dataset, cluster_local(pairs, **dataset.columns)) - 0.03
