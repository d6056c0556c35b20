"""``update --snapshot``, and the ``changes`` that keep a copy of ``merged`` in step."""

import numpy as np
import pandas as pd
import pytest

from bcc_spark import InputError, cluster_local, update
from tests.match.sets import ALL, LOG, ONE, TABLE, run


def rows(table, columns):
    return sorted(table[columns].fillna("").to_numpy().tolist())


def in_step(copy, result):
    """As docs/updates.md says: delete the clusters that ``changes`` lists, and insert today's."""
    changed = result.changes["cluster_id"]
    fresh = result.merged[result.merged["cluster_id"].isin(changed)]
    return pd.concat([copy[~copy["cluster_id"].isin(changed)], fresh])


def test_thirty_random_nights():
    rng = np.random.default_rng(0)
    world = TABLE.assign(note="")
    is_there = rng.random(len(world)) < 0.8
    result = cluster_local(
        world[is_there], id="id", fields="all,-note", updatable=True, threshold=0.5
    )
    copy, kinds = result.merged, set()
    for night in range(30):
        is_there ^= rng.random(len(world)) < 0.02
        world.loc[rng.choice(len(world), 3), "note"] = f"Night {night}"
        world.loc[rng.choice(len(world), 2), "name"] = rng.choice(world["name"], 2)
        result = update(result, snapshot=world[is_there].sample(frac=1, random_state=night))
        copy = in_step(copy, result)
        kinds |= set(result.changes["change"])
        assert rows(result.records, world.columns) == rows(world[is_there], world.columns)
        assert rows(copy, copy.columns) == rows(result.merged, copy.columns)
    assert "edited" in kinds


def test_a_full_run_lists_edited_clusters_too():
    first = run(ONE)
    edited = TABLE.assign(phone=TABLE["phone"].where(TABLE.index >= 9, "555"))
    result = cluster_local(edited, **ALL, previous=first)
    columns = result.merged.columns
    assert rows(in_step(first.merged, result), columns) == rows(result.merged, columns)


def test_a_snapshot_of_a_log_and_of_rows_without_ids():
    today = LOG.pairs[50:]
    result = update(run(LOG, updatable=True), snapshot=today)
    assert rows(result.records, today.columns) == rows(today, today.columns)
    nameless = TABLE.drop(columns="id")
    result = update(
        cluster_local(nameless[:-9], fields="all", updatable=True), snapshot=nameless[9:]
    )
    assert rows(result.records, nameless.columns) == rows(nameless[9:], nameless.columns)


def test_a_snapshot_that_lacks_most_rows_needs_whole():
    first = run(ONE, updatable=True)
    with pytest.raises(InputError, match="lacks 257 of the 357 ids.*--whole"):
        update(first, snapshot=TABLE[:100])
    assert len(update(first, snapshot=TABLE[:100], whole=True).records) == 100


def test_a_denied_record_does_not_come_back():
    result = update(run(ONE, updatable=True), snapshot=TABLE, deny=TABLE[["id"]][:1])
    assert "c1" not in set(update(result, snapshot=TABLE[:-1]).records["id"])
