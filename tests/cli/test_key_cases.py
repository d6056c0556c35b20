"""Records with keys, as people bring them, and pairs that only link two sources."""

import pandas as pd
import pytest

from bcc_spark import InputError, cluster_local, update
from bcc_spark.engines.local import calls
from scripts.in_memory import InShards
from tests.support import CASES, groups, labels, sharded, stored

KEYS = {"id": "id", "keys": ["email", "phone"]}
SPLINK = {
    "left": "unique_id_l",
    "right": "unique_id_r",
    "left_source": "source_dataset_l",
    "right_source": "source_dataset_r",
    "score": "match_probability",
    "unique_sources": ["master"],
}


def records_together(result):
    cluster_of = {id: cluster for (source, id), cluster in labels(result).items() if source == "id"}
    return {" ".join(sorted(group)) for group in groups(cluster_of)}


@pytest.mark.parametrize(("name", "clusters"), [("keys-blank", 5), ("keys-spaced-phone", 6)])
def test_spaces_in_keys_are_no_delimiter(command, tmp_path, name, clusters):
    flags = "--id", "id", "--keys", "email,phone"
    assert not command("cluster", CASES / f"{name}.csv", tmp_path / "out", *flags).err
    assert stored(tmp_path / "out").summary["clusters"] == clusters
    assert cluster_local(pd.read_csv(CASES / f"{name}.csv"), **KEYS).summary.clusters == clusters


def test_placeholders_link_nothing_and_other_spellings_are_named(on_each_engine, tmp_path):
    start = "cluster", CASES / "keys-placeholders.csv", tmp_path / "out", "--overwrite"
    flags = "--id", "id", "--keys", "email,phone"
    on_each_engine(*start, *flags)
    result = stored(tmp_path / "out")
    assert not {"noemail@example.org", "999-999-9999", "N/A", "NULL"} & {*result.nodes["id"]}
    (spellings,) = result.summary["warnings"]
    assert "'IDA@example.org' and 'ida@example.org'" in spellings
    assert "'555-0103' and '5550103'" in spellings
    on_each_engine(*start, *flags, "--exact-ids")
    assert stored(tmp_path / "out").summary["largest_cluster"] > result.summary["largest_cluster"]


@pytest.mark.parametrize("id", ["id", None])
def test_a_junk_key_is_known_by_what_it_joins(id):
    people = pd.DataFrame({"id": range(300)}).assign(
        email=lambda rows: "p" + (rows["id"] // 2).astype(str) + "@example.org",
        phone=lambda rows: 5551000 + rows["id"] // 4,
        address=lambda rows: rows["id"].map(lambda n: ["1.11.1.1", "11.1.1.1", None][min(n, 2)]),
    )
    people.loc[200:230, ["email", "phone"]] = "regular@example.org", 5557777
    options = {"id": id, "keys": ["email", "phone", "address"]}
    assert not cluster_local(people, **options).summary.warnings
    people.loc[100:160:3, "phone"] = 5550199  # The shop's own number.
    with pytest.raises(InputError, match=r"else: '5550199' of 'phone' \(21 records\)\. Empty"):
        cluster_local(people, **options)
    assert cluster_local(people, **options, exact_ids=True).summary.largest_cluster > 21


@pytest.mark.parametrize("rows", [slice(None), slice(29, None)], ids=["all", "one small star"])
def test_many_records_link_to_one_master(rows):
    pairs = pd.read_csv(CASES / "many-to-one-splink-mixed.csv")[rows]
    result = cluster_local(pairs, **SPLINK)
    assert result.summary.clusters == pairs["unique_id_r"].nunique()
    assert not result.summary.warnings


@pytest.mark.parametrize("in_shards", [False, True])
def test_a_copy_follows_its_original_where_a_verdict_has_split_a_key(monkeypatch, in_shards):
    if in_shards:
        monkeypatch.setattr(calls, "Local", InShards)
    first, verdict, copies = (CASES / f"split-{name}.csv" for name in ("0", "verdict", "1"))
    for seed in range(12):
        result = cluster_local(first, updatable=True, seed=seed, **KEYS)
        result = update(update(result, overrides=verdict), add=copies, whole=in_shards)
        assert (records_together(result), result.summary.cost) == ({"r1 r3", "r2 r4"}, 2)


@pytest.mark.parametrize("run", [cluster_local, sharded])
def test_the_disputed_key_gives_way_even_if_it_is_the_rarer(run):
    rows = [pd.read_csv(CASES / f"split-{number}.csv") for number in (0, 1)]
    by_phone = pd.DataFrame({"id": [*"abcdefgh"], "phone": [5550131, 5550132] * 4})
    options = KEYS | {"overrides": pd.read_csv(CASES / "split-verdict.csv"), "left": None}
    for seed in range(6):
        result = run(pd.concat([*rows, by_phone]), **options, right=None, seed=seed, batch_edges=99)
        assert records_together(result) == {"a c e g r1 r3", "b d f h r2 r4"}
