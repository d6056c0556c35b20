"""A denied id never returns, and no file holds it."""

import pandas as pd
import pytest

from bcc_spark import InputError, cluster_local, load_local, update
from tests.match.sets import ALL, TABLE
from tests.support import CASES, decoded, labels

PAIRS = pd.DataFrame({"user": ["quillon", "bob", "bob"], "item": ["tea", "tea", "jam"]})
QUILLON = pd.DataFrame({"user": ["quillon"]})


def test_with_keys(on_each_engine, tmp_path):
    out = tmp_path / "out"
    flags = "--id=id", "--keys=email,phone", "--updatable", "--merge=first"
    on_each_engine("cluster", CASES / "erase-0.csv", out, *flags)
    again, deny = ("update", out, out, "--overwrite"), ("--deny", CASES / "erase-ids.csv")
    on_each_engine(*again, *deny)
    printed = on_each_engine(*again, "--add", CASES / "erase-1.csv", *deny)
    assert "1 rows added, 1 denied" in printed.out and "warning" not in printed.err
    assert sorted(load_local(out).records["id"]) == ["r3", "r4", "r5"]
    assert not [word for word in ("uillon", "5550111", "'r1'") if word in decoded(tmp_path)]


def test_no_input_of_a_later_update_brings_it_back(tmp_path, csv):
    stored = {"output": tmp_path / "held" / "out", "overwrite": True}
    options = {"left_records": QUILLON.assign(age=3), "on_bad_rows": "skip", "updatable": True}
    result = update(cluster_local(PAIRS, **options, **stored), deny=QUILLON, **stored)
    change = {
        "add": csv("day.csv", "user,item\nquillon,oil\nquillon,\ncy,tea\n"),
        "left_records": QUILLON.assign(age=4),
        "overrides": PAIRS[:1].assign(match=True),
    }
    for more in ({}, {}, {"whole": True}):  # The later ones are retries.
        result = update(load_local(stored["output"]), **change, **more, **stored)
        assert sorted(result.left["user"]) == ["bob", "cy"] and len(result.bad_rows) == 1
        assert result.summary.update["denied_rows"] == 3
        assert "quillon" not in decoded(tmp_path / "held") + result.report()

    as_item = pd.DataFrame({"user": ["cy"], "item": ["quillon"]})
    assert ("right", "quillon") in labels(update(result, add=as_item))
    assert ("left", "quillon") not in labels(cluster_local(PAIRS, previous=result))


def test_a_record_with_a_denied_key_is_dropped():
    first = cluster_local(CASES / "erase-0.csv", id="id", keys="email,phone", updatable=True)
    result = update(first, deny=pd.DataFrame({"source": ["email"], "id": ["tove@example.org"]}))
    assert "1 of the 1 ids to deny were not in the result" in result.summary.warnings[0]
    assert "r5" not in {*update(result, add=CASES / "erase-1.csv").records["id"]}


def test_matched_records():
    first = cluster_local(TABLE[:80], **ALL, threshold=0.5, updatable=True)
    cluster = first.nodes.set_index("id")["cluster_id"]
    people = {*cluster.index[cluster.isin(cluster[TABLE["id"][:2]])]}
    result = update(update(first, deny=TABLE[["id"]][:2]), add=TABLE[:90])
    assert len(people) > 2 and {*result.records["id"]} == {*TABLE["id"][:90]} - people
    assert not people & {*result.pairs["id_l"], *result.merged["id"]}


def test_a_list_must_name_its_side(csv):
    with pytest.raises(InputError, match="names the side: 'user' or 'item'"):
        update(cluster_local(PAIRS, updatable=True), deny=csv("ids", "quillon\n"))


def test_it_stays_out_for_thirty_nights():
    result = update(cluster_local(PAIRS, updatable=True), deny=QUILLON)
    for night in range(30):
        day = pd.DataFrame({"user": ["quillon", f"u{night}"], "item": [f"i{night}", "tea"]})
        result = update(result, add=day, whole=night % 7 == 6)
        assert "quillon" not in {*result.left["user"]} and len(result.left) == night + 2
