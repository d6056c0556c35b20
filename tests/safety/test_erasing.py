"""An erasure takes the right person, all of them, and nobody else."""

import shutil
from pathlib import Path

import openpyxl
import pandas as pd
import pytest

import bcc_spark
from bcc_spark import InputError, cluster_local, load_local
from tests.match.sets import ALL, TABLE
from tests.support import decoded, frame


def ids(result="o"):
    return sorted(load_local(result).records["id"])


def write(name, text):
    Path(name).write_text(text)
    return name


@pytest.mark.parametrize("verb", ["erase", "deny", "remove"])
def test_a_list_that_is_headed_by_another_column_is_refused(run, verb):
    run("cluster two-numbers.csv o --id id --fields name,email --updatable")
    run("cluster log-int.csv log --id user --links item --updatable")
    lists = [
        "erase-by-customer-id.csv",
        "erase-by-customer-id.csv --header",
        write("a", "Kundennummer\n3\n"),
        write("b", "ref2\n3\n"),
        write("c", "3,Cy Young\n2,Bob Ray\n"),
    ]
    for given in lists:
        assert "column named 'id'" in run(f"update o new --{verb} {given}", 2).err
    assert "'user'" in run(f"update log new --{verb} erase-item.csv", 2).err
    with pytest.raises(InputError, match="column named 'id'"):
        bcc_spark.update(load_local("o"), **{verb: pd.DataFrame({"customer_id": [3]})})
    assert not Path("new").exists()
    run(f"update o new --{verb} a --header")
    assert ids("new") == ["1", "2"]


def test_the_id_column_counts_where_another_is_called_id(run):
    run("cluster two-numbers.csv o --id customer_id --fields name,email --updatable")
    assert "'customer_id'" in run("update o new --erase erase-3.csv", 2).err
    run(f"update o new --erase {write('both', 'id,customer_id' + chr(10) + '1,3')}")
    assert sorted(load_local("new").records["name"]) == ["Bob Ray", "Cy Young"]


@pytest.mark.parametrize("verb", ["erase", "deny"])
def test_erasing_the_id_of_the_clean_table_takes_the_person(update, verb):
    listed = write("ann", "id\n2\n")
    assert "2 ids erased: 1 listed, and 1 duplicates" in update(f"--{verb} {listed}").out
    assert ids() == ["007", "3", "4"] and "ann.lee" not in decoded(Path("o"))
    assert "very update" in update(f"--{verb} {listed}").err
    update("--add base.csv")
    assert len(ids()) == (3 if verb == "deny" else 5)


def test_removing_takes_one_record_and_a_new_verdict_spares_a_stranger(update, run):
    listed = write("ann", "id\n2\n")
    run(f"update o removed --remove {listed}")
    update(f"--erase {listed} --overrides apart.csv")
    assert ids("removed") == ids() == ["007", "1", "3", "4"]


def test_a_removed_record_leaves_neither_its_numbers_nor_its_verdicts(tmp_path):
    table = TABLE[:60].assign(card=[str(4_000_000 + 977 * n) for n in range(60)])
    together = pd.DataFrame({"id_l": ["c1"], "id_r": ["c2"], "match": True})
    first = cluster_local(table, **ALL, overrides=together, updatable=True, output=tmp_path / "a")
    assert "4000000" in decoded(tmp_path / "a" / "kept" / "numbers")
    result = bcc_spark.update(first, remove=table[["id"]][:1], output=tmp_path / "b")
    assert "4000000" not in decoded(tmp_path / "b")
    stranger = table[:1].assign(name="Quill Zabrowski", address="1 Fen End", town="Ely", card="9")
    cluster = bcc_spark.update(result, add=stranger).nodes.set_index("id")["cluster_id"]
    assert cluster["c1"] != cluster["c2"]


@pytest.mark.parametrize("id", ["7", "3.0", "bob@example.org", "Bob Ray", "1.23457E+15"])
def test_miswritten_ids_are_refused(update, run, id):
    listed, verdict = write("l", f"id\n4\n{id}\n"), write("v", f"id_l,id_r,match\n1,{id},yes\n")
    for flags in ("--erase l", "--deny l", "--remove l", "--overrides v"):
        assert f"'{id}'" in update(flags, 2).err
    assert (
        f"'{id}'" in run(f"cluster base.csv new --id id --fields all --overrides {verdict}", 2).err
    )
    assert "1 of the 2 ids to erase" in update(f"--erase {listed} --exact-ids").err


@pytest.mark.parametrize("text", ["id\n4\n10\n", "10\n4\n"])
def test_an_id_that_is_simply_absent_is_a_warning(update, text):
    assert "1 of the 2 ids to erase" in update(f"--erase {write('l', text)}").err
    assert "4" not in ids()


def test_miswritten_pairs_to_remove_are_refused():
    first = cluster_local(frame([("007", "x"), ("8", "y")]), updatable=True)
    with pytest.raises(InputError, match="'7' and '007'"):
        bcc_spark.update(first, remove=frame([("7", "x")]))


def text_of(name):
    if name.endswith(".csv"):
        return Path(name).read_text()
    return str([*openpyxl.load_workbook(name).active.values])


@pytest.mark.parametrize("answers", ["answers.csv", "answers.xlsx"])
def test_files_of_answers_are_named_and_cleared(run, answers):
    table = "base.csv", "--id id --fields all"
    run(f"questions {table[0]} {answers} {table[1]}")
    run(f"cluster {table[0]} o {table[1]} --learn {answers} --updatable")
    run("questions o audit.csv --audit")
    shutil.copy(answers, copy := f"copy-{answers}")
    said = run("update o o --overwrite --erase erase-3.csv").err
    assert f"{answers} still holds erased people" in said and "audit.csv still holds" in said
    assert answers in run("update o o --overwrite --whole").err
    assert "bob@example.org" in text_of(answers)

    pd.read_csv("base.csv", dtype=str).query("id != '3'").to_csv("today.csv", index=False)
    run(f"questions today.csv {answers} {table[1]}")
    run(f"questions o {copy}")
    run("questions o audit.csv --audit", 2)  # It is of the result before the erasure.
    for name in (answers, copy, "audit.csv"):
        assert "bob@" not in text_of(name) and "cy@example.net" in text_of(name)
    assert "still holds" not in run("update o o --overwrite --add today.csv").err


@pytest.mark.parametrize("whole", [False, True])
def test_a_record_that_moves_against_an_old_verdict_blocks_no_erasure(whole):
    table = TABLE[:30].assign(tenant="a")
    together = pd.DataFrame({"id_l": ["c1"], "id_r": ["c2"], "match": True})
    first = cluster_local(table, **ALL, within="tenant", overrides=together, updatable=True)
    change = {"add": table[:1].assign(tenant="b"), "erase": table[["id"]][2:3], "whole": whole}
    moved = bcc_spark.update(first, **change)
    cluster = moved.nodes.set_index("id")["cluster_id"]
    assert "c3" not in cluster and cluster["c1"] != cluster["c2"]
    assert "set aside" in moved.summary.warnings[0]
    cluster = bcc_spark.update(moved, add=table[:1]).nodes.set_index("id")["cluster_id"]
    assert cluster["c1"] == cluster["c2"]


def test_old_verdicts_that_come_to_break_a_rule_block_no_erasure():
    chain = frame(["ab", "bz"]).assign(match=True)
    options = {"one_table": True, "max_size": 2, "overrides": chain, "updatable": True}
    first = cluster_local(frame(["ab", "cd"]), **options)
    with pytest.raises(InputError, match="contradict max_size"):
        bcc_spark.update(first, add=frame(["yz"]))
    result = bcc_spark.update(first, add=frame(["yz"]), erase=pd.DataFrame({"id": ["c"]}))
    assert sorted(result.nodes["id"]) == [*"abdyz"] and result.summary.largest_cluster == 2
