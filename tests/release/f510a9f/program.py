"""A program written against release f510a9f, with only what that release's docs show.

The results beside it are what the release stored when it ran this, from a folder with the inputs.
"""

import json
from os.path import abspath

import pandas as pd

import bcc_spark

FORMATS = ("parquet", "csv", "json", "xlsx")
TABLE = ("--id", "id", "--fields", "all")


def customers():
    return pd.read_csv("customers.records.csv")


def entities():
    return pd.read_csv("customers.entities.csv")


def true_answers(asked):
    entity = entities().set_index("id")["entity"]
    return asked["id_l"].map(entity) == asked["id_r"].map(entity)


def answer(path):
    sheet = pd.read_csv(path, dtype=str, encoding="utf-8-sig")
    said = true_answers(sheet).map({True: "yes", False: "no"})
    sheet.assign(match=said).to_csv(path, index=False)


def cast():
    """Two ids of one customer; and two customers who have one record each."""
    ids = entities().groupby("entity")["id"].agg(list)
    twins = ids[ids.map(len) == 2].iloc[0]
    denied, removed = (only for (only,) in ids[ids.map(len) == 1].iloc[:2])
    return twins, denied, removed


def with_answers(command):
    for _ in range(3):
        command("questions", "customers.records.csv", "answers.csv", *TABLE)
        answer("answers.csv")
    (first, second), denied, removed = cast()
    pd.DataFrame({"id": [denied]}).to_csv("deny.csv", index=False)
    pd.DataFrame({"id": [removed]}).to_csv("remove.csv", index=False)
    verdict = pd.DataFrame({"id_l": [first], "id_r": [second], "match": ["no"]})
    verdict.to_csv("verdicts.csv", index=False)
    for form in FORMATS:
        flags = *TABLE, "--learn", "answers.csv", "--updatable", "--output-format", form
        command("cluster", "customers.records.csv", form, *flags, "--merge", "first,town:list")
        changes = "--deny", "deny.csv", "--remove", "remove.csv", "--overrides", "verdicts.csv"
        command("update", form, form, "--overwrite", *changes)
        result = bcc_spark.load_local(form)
        assert len(result.records) == len(customers()) - 2 and len(result.retired) >= 2
        assert result.merged["size"].sum() == len(result.records)
        assert result.records["keep"].sum() == result.records["canonical_id"].nunique()
        assert list(result.pairs) == ["id_l", "id_r", "score", "probability"]
        assert first in str(result.explain(first, other=second))

    again = bcc_spark.update(bcc_spark.load_local("parquet"), add=customers())
    assert again.summary.update["denied_rows"] == 1 and denied not in {*again.records["id"]}


def with_an_audit(command):
    command("questions", "parquet", "audit.csv", "--audit")
    answer("audit.csv")
    measured = command("evaluate", "parquet", "--labels", "audit.csv", "--json").out
    low, high = json.loads(measured)["precision_interval"]
    assert low <= json.loads(measured)["precision"] <= high
    with open("audit.json", "w") as file:
        file.write(measured)
    assert command("report", "parquet", "page.html", "--audit", "audit.csv").out

    result = bcc_spark.load_local("parquet")
    doubts = bcc_spark.questions(result, count=5)
    mended = bcc_spark.update(result, overrides=doubts.assign(match=true_answers(doubts)))
    assert bcc_spark.evaluate(mended, entities=entities()).f1 > 0.8


def with_two_tables():
    first, second = customers()[::2], customers()[1::2]
    options = {"id": "id", "fields": "all", "unique": "both", "updatable": True}
    result = bcc_spark.cluster_local(first, against=second[1:], output="two", **options)
    later = bcc_spark.update(result, right_records=second[:1], output="two", overwrite=True)
    assert later.left_merged["size"].sum() == len(first) and len(later.right) == len(second)


def with_a_log():
    options = {"id": "user", "links": "item", "updatable": True}
    result = bcc_spark.cluster_local("orders.csv", output="log", **options)
    assert result.merged is None and "canonical_id" in result.records


def visits(unit="ns"):
    seen = pd.date_range("2025-01-01 10:00", periods=20, freq="h").as_unit(unit)
    return customers()[:20].drop(columns="id").assign(seen=seen)


def without_ids():
    result = bcc_spark.cluster_local(visits(), fields="all", updatable=True)
    alone = result.records.drop_duplicates("cluster_id", keep=False)
    bcc_spark.update(result, deny=alone[["row_id"]][:1], output="no-ids")


def without_kept_pairs(command):
    flags = *TABLE, "--learn", "parquet", "--overrides", "verdicts.csv"
    command("cluster", "customers.records.csv", "once", *flags)


def without_spark(command):
    with_answers(command)
    with_an_audit(command)
    with_two_tables()
    with_a_log()
    without_ids()
    without_kept_pairs(command)


def on_spark(database):
    name, options = f"table:{database}.customers", {"id": "id", "fields": "all", "updatable": True}
    table, model = abspath("customers.records.csv"), abspath("parquet")
    bcc_spark.cluster(table, learn=model, output=name, **options).close()
    changes = {"deny": abspath("deny.csv"), "overrides": abspath("verdicts.csv")}
    with bcc_spark.update(name, output=name, overwrite=True, **changes) as result:
        assert result.records.count() == len(customers()) - 1


def with_placeholders():
    """What that release made of input that later ones refuse or read otherwise."""
    table = customers()[:20]
    nameless = table.assign(id=table["id"].where(table.index > 2, "NULL"))
    bcc_spark.cluster_local(nameless, id="id", fields="all", updatable=True, output="null-ids")
    phoneless = table.assign(phone=table["phone"].where(table.index > 2, "N/A"))
    bcc_spark.cluster_local(phoneless, id="id", keys="phone", updatable=True, output="null-keys")
    pairs = table.assign(id=table["id"].where(table.index > 2, "undefined"))[["id", "name"]]
    bcc_spark.cluster_local(pairs, updatable=True, output="null-pairs")
