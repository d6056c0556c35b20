"""The list of features, and what it takes to add one."""

import shutil

import numpy as np
import pyarrow.compute as pc
import pytest

from bcc_spark import cluster_local, load_local
from bcc_spark.match.evidence import FieldEvidence
from bcc_spark.match.features import FEATURES, Feature
from scripts.in_memory import cluster_in_shards
from scripts.simulation import simulated_answers
from tests.match.sets import ALL, ONE, TABLE, clusters
from tests.support import ROOT


def same_initials(field):
    if (texts := field.texts()) is None:
        return None
    first, second = (pc.replace_substring_regex(text, r"(\w)\w*\W*", r"\1") for text in texts)
    return np.asarray(pc.equal(first, second)) * (field.information > 0)


@pytest.fixture
def with_initials():
    entry = Feature("initials", "The same initials", same_initials, evidence=FieldEvidence)
    FEATURES.append(entry)
    yield
    FEATURES.remove(entry)


def test_each_name_has_one_entry():
    assert len({feature.name for feature in FEATURES}) == len(FEATURES)


def test_a_new_comparison_is_one_entry(with_initials):
    answers = simulated_answers(ONE)
    result = cluster_local(TABLE, **ALL, learn=answers)
    assert result.summary.learned["model"]["weights"]["initials:name"] > 0
    assert clusters(cluster_in_shards(TABLE, **ALL, learn=answers)) == clusters(result)


def test_a_stored_model_keeps_its_meaning_beside_a_new_comparison(with_initials, tmp_path):
    release = shutil.copytree(ROOT / "tests" / "release" / "f510a9f", tmp_path / "release")
    table, old = release / "customers.records.csv", load_local(release / "once")
    with_it = cluster_local(table, **ALL, learn=old)
    entry = FEATURES.pop()
    without = cluster_local(table, **ALL, learn=old)
    FEATURES.append(entry)
    assert with_it.pairs.equals(without.pairs)
