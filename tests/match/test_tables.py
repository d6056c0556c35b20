"""What matching takes as its input, and what it refuses."""

import pandas as pd
import pytest

from bcc_spark import InputError, cluster_local, questions
from scripts.simulation import (
    f1_of_matching,
    simulated_answers,
)
from tests.match.sets import ALL, EACH_KIND, ENTITIES, ONE, TABLE, TWO, clusters, run


@EACH_KIND
def test_the_order_of_rows_and_columns_changes_nothing(dataset):
    def shuffled(table):
        return table.sample(frac=1, random_state=1).iloc[:, ::-1]

    columns = {
        name: shuffled(column) if name == "against" else column
        for name, column in dataset.columns.items()
    }
    other = dataset._replace(pairs=shuffled(dataset.pairs), columns=columns)
    answers = simulated_answers(dataset)
    for learn in (None, answers):
        first = run(dataset, learn=learn)
        second = run(other, learn=learn if learn is None else learn[::-1])
        assert clusters(first) == clusters(second) and first.pairs.equals(second.pairs)


def test_other_spellings_change_nothing():
    table = TABLE.assign(
        born=pd.Timestamp("1960-01-01") + pd.to_timedelta(ENTITIES["entity"] * 97, "D")
    )
    table["phone"] = table["phone"].where(table["phone"].str.fullmatch(r"\d{3} \d{3} \d{4}"), "")
    respelt = table.assign(
        name=table["name"].str.upper().str.replace("E", "É"),
        born=table["born"].dt.strftime("%m/%d/%Y"),
        phone=table["phone"].str.replace(r"^(\d{3}) (\d{3}) ", r"+1 (\1) \2-", regex=True),
    )
    assert cluster_local(table, **ALL).pairs.equals(cluster_local(respelt, **ALL).pairs)


def test_columns_of_two_tables_pair_up():
    shop = TWO.pairs.rename(columns={"id": "sku", "name": "title"}).assign(stock=1)
    supplier = TWO.columns["against"].rename(columns={"id": "code", "town": "TOWN"})
    result = cluster_local(shop, id=["sku", "code"], fields="all,title=name", against=supplier)
    assert (result.left.columns[0], result.right.columns[0]) == ("sku", "code")
    assert result.summary.matching["left_out"] == {"stock": "only one table has it"}
    assert result.summary.matching["fields"]["town"] == [["town"], ["TOWN"]]
    asked = questions(shop, id="sku,code", fields="title=name", against=supplier, count=5)
    assert asked["id_l"].isin(shop["sku"]).all()
    assert asked["title_r"].tolist() == supplier.set_index("code")["name"][asked["id_r"]].tolist()


def test_rows_lists_and_columns_of_one_field_are_the_same():
    people = TABLE.assign(work=TABLE["phone"][::-1].to_numpy())
    wide = cluster_local(people, id="id", fields="name,phone,phone=work").pairs
    as_lists = people.assign(phone=[*zip(people["phone"], people["work"])]).assign(
        phone=lambda rows: rows["phone"].map(list)
    )
    for table in (as_lists, as_lists.explode("phone")):
        assert cluster_local(table, id="id", fields="name,phone").pairs.equals(wide)


def test_all_names_what_it_leaves_out():
    table = TABLE.assign(row=TABLE.index, photo=b"\xff", extra=[{"a": 1}] * len(TABLE), note=None)
    result = cluster_local(table, **ALL)
    assert result.summary.matching["left_out"].keys() == {"row", "photo", "extra", "note"}
    assert "not by 'row': it numbers the rows" in str(result)
    assert clusters(result) == clusters(run(ONE))


def test_hostile_values_are_harmless():
    rows = {
        "id": ["long", "longer", *range(5000)],
        "name": ["xy z" * 250_000] * 2 + ["Quenby Tiles"] * 5000,
    }
    table = pd.concat([TABLE, pd.DataFrame(rows).astype(str)]).assign(country="uk")
    result = cluster_local(table, **ALL)
    assert result.summary.largest_cluster == 5000 and len(result.pairs) < 10_000
    assert f1_of_matching(ONE._replace(pairs=table)) > f1_of_matching(ONE) - 0.05


@pytest.mark.parametrize("values", [[], ["Ann"], ["", ""], ["Ann", "Bob"]])
@pytest.mark.parametrize("kind", ["fields", "links", "against"])
def test_tables_with_nothing_to_match(values, kind):
    table = pd.DataFrame({"name": pd.Series(values, dtype=str)}).reset_index(names="id")
    options = (
        {"fields": "name", "against": table.assign(name="Zed")}
        if kind == "against"
        else {kind: "name"}
    )
    result = cluster_local(table, id="id", certify=True, **options)
    assert result.summary.clusters == result.summary.nodes and result.report()
    assert len(questions(table, id="id", **options)) <= 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "say --fields all; for duplicates in a log, --id and --links"),
        ({"fields": "nmae"}, "Did you mean 'name'"),
        ({"links": "town"}, "links needs id"),
        ({"id": "town", "links": "town"}, "another column than id"),
        ({"fields": "all", "threshold": 8}, "with fields or links, threshold is a prob"),
        ({"within": "town"}, "within goes with fields"),
        ({"against": TABLE}, "against goes with fields"),
        ({"fields": "name", "against": TABLE[["town"]]}, "write name=NAME"),
        ({"fields": "all", "score": "phone"}, "leave out score"),
        ({"fields": "all", "keys": "phone"}, "leave out left, right and keys"),
        ({"fields": "all", "records": TABLE}, "leave out --records"),
        ({"fields": "all", "effort": "pivot"}, "need a search"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        cluster_local(TABLE, **options)


def test_rows_without_an_id_are_bad_rows():
    table = TABLE.assign(id=TABLE["id"].where(TABLE.index > 1))
    with pytest.raises(InputError, match="2 rows with a null or empty id"):
        cluster_local(table, **ALL)
    result = cluster_local(table, **ALL, on_bad_rows="skip")
    assert len(result.bad_rows) == result.summary.bad_rows == 2 == len(table) - len(result.records)
