"""Erasing people, in the forms in which their lists come, and beside other features."""

import shutil

import pandas as pd
import pyarrow as pa
import pytest

from bcc_spark import InputError, cluster_local, evaluate, load_local, update
from scripts.real_data import LabelledSet
from scripts.simulation import is_match
from tests.support import CASES, ROOT, decoded, frame, groups, labels, stored

KEYS = "--id", "id", "--keys", "email,phone"
PEOPLE = "l,r\nname,u1\nquillon,u2\nu3,u4\nu5,u6\n"


@pytest.fixture
def made(command, csv, tmp_path):
    """Makes ``out`` of a file or its text. Returns the command that updates it in place."""

    def cluster(pairs, *flags):
        pairs = csv("pairs", pairs) if isinstance(pairs, str) else pairs
        command("cluster", pairs, out := tmp_path / "out", "--updatable", *flags)
        return lambda *more, status=0: command(
            "update", out, out, "--overwrite", *more, status=status
        )

    return cluster


def ids_in(out):
    return {str(id) for _, id in labels(stored(out))}


def test_an_update_beside_a_true_override():
    pairs = frame([("ann", "bob"), ("ann", "x"), ("ann", "y"), ("x", "y")])
    first = cluster_local(
        pairs.assign(p=[0.9, 0.1, 0.1, 0.9]),
        score="p",
        one_table=True,
        overrides=frame(["xy"]).assign(match=True),
        updatable=True,
    )
    result = update(first, add=frame([("ann", "cy")]).assign(p=0.9))
    assert labels(result)["node", "x"] == labels(result)["node", "y"]
    assert result.summary.update["searched_nodes"] == 3


@pytest.mark.parametrize("step", [40, pytest.param(1, marks=pytest.mark.slow)])
def test_erasing_each_customer_beside_a_hundred_overrides(step):
    pairs, entities = (
        pd.read_csv(ROOT / "examples" / f"customers.{name}.csv") for name in ("pairs", "entities")
    )
    reviewed = pairs.query("score > 0.6").sample(100, random_state=0)[["left", "right"]]
    reviewed["match"] = is_match(LabelledSet(pairs, entities, {}), reviewed)
    options = {"one_table": True, "score": "score"}
    result = cluster_local(pairs, overrides=reviewed, updatable=True, **options)
    assert len(entities) == 357
    for id in entities["id"][::step]:
        result = update(result, erase=pd.DataFrame({"id": [id]}))
        pairs, reviewed = (t[(t["left"] != id) & (t["right"] != id)] for t in (pairs, reviewed))
        recount = evaluate(pairs, result, overrides=reviewed, **options)
        assert (result.summary.cost, recount.broken_rules) == (recount.cost, 0)
        assert id not in {*result.nodes["id"]}


@pytest.mark.parametrize("flags", [(), ("--no-header",)])
@pytest.mark.parametrize("first", ["quillon", "name"])
def test_a_list_without_a_header_loses_no_id(made, csv, tmp_path, first, flags):
    run = made(PEOPLE, "--one-table")
    erase = "--erase", csv("erase", f"{first}\nu3\nu4\nu5\n"), *flags
    assert "warning" not in run(*erase).err
    assert ids_in(tmp_path / "out") == {"name", "quillon", "u1", "u2", "u6"} - {first}
    assert "very update" in run(*erase).err


@pytest.mark.parametrize("header", ["id", "ID ", "l"])
def test_a_header_is_not_missed_as_an_id(made, csv, tmp_path, header):
    assert "warning" not in made(PEOPLE, "--one-table")("--erase", csv("e", f"{header}\nu1\n")).err
    assert "u1" not in ids_in(tmp_path / "out")


def test_a_misspelt_first_id_does_not_pass_for_a_header(made, csv):
    run = made(PEOPLE, "--one-table")
    erase = "--erase", csv("e", "quilon\nu3\nu4\nu5\n")
    assert "--no-header" in run(*erase, status=2).err
    said = run(*erase, "--no-header").err
    assert "1 of the 4 ids to erase were not in the result" in said


def test_the_flags_about_a_header_are_obeyed(made, csv, tmp_path):
    run = made("l,r\nid,u1\nquillon,u2\nu3,u4\n", "--one-table")
    run("--erase", csv("e", "quillon\nu4\n"), "--header")
    run("--erase", csv("e", "id\nu3\n"), "--no-header")
    assert ids_in(tmp_path / "out") == {"u1", "quillon", "u2"}
    # Here the flag is for the added rows.
    run("--erase", csv("e", "quillon\nu1\n"), "--add", csv("add", "l,r\nu2,u7\n"), "--header")
    assert ids_in(tmp_path / "out") == {"u2", "u7"}


def test_a_list_without_a_header_on_two_sides(made, csv, tmp_path):
    run = made("user,item\nann,7\nbob,7\n7,jam\n")
    assert "both sides" in run("--erase", csv("e", "7\n"), status=2).err
    assert "warning" not in run("--erase", csv("e", "ann\nbob\n")).err
    assert "very update" in run("--erase", tmp_path / "e").err
    assert "warning" not in run("--remove", csv("r", "7,jam\n")).err
    assert (ids_in(tmp_path / "out"), stored(tmp_path / "out").summary["edges"]) == (
        {"7", "jam"},
        0,
    )


def test_a_pair_to_remove_is_not_taken_for_a_header(made, csv, tmp_path):
    listed = "ann,bob\nu3,u4\nu5,u6\n"
    made(f"l,r\n{listed}u7,u8\n", "--one-table")("--remove", csv("r", listed))
    assert stored(tmp_path / "out").summary["edges"] == 1


def test_no_stored_warning_quotes_an_erased_id(made, command, csv, tmp_path):
    add = csv("add", "Export for quillon\nl,r\nu1,u7\n")
    said = made(PEOPLE, "--one-table")("--erase", csv("e", "quillon\nzed\n"), "--add", add).err
    assert "quillon" in said and len(stored(tmp_path / "out").summary["warnings"]) == 2
    command("report", tmp_path / "out", tmp_path / "out" / "page.html")
    assert "quillon" not in decoded(tmp_path / "out")


@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.parametrize("erased", [[7001], [7001, 7002], [7003]])
def test_a_cluster_that_is_named_after_an_erased_id_is_renamed(tmp_path, erased, whole):
    """7003 has left the cluster that has its name, and lies far from it."""
    theirs = pd.DataFrame({"id": range(7001, 7007), "component": [7001, 7001, 1, 1, 7003, 7003]})
    pairs = frame([(7001, 7002), (7003, 7004), (7005, 7006)])
    first = cluster_local(pairs, one_table=True, previous=theirs, updatable=True)
    erase = pd.DataFrame({"id": erased})
    result = update(first, erase=erase, whole=whole, output=tmp_path / "out")
    tables = (result.nodes, result.clusters, result.changes)
    assert not any(table.isin(erased).any(axis=None) for table in tables)
    new = {*result.nodes["cluster_id"]} - {*first.nodes["cluster_id"]}
    assert new == {*result.changes.query("change == 'new'")["cluster_id"]}
    assert len(new) == (len(erased) == 1) and len(load_local(result.path).changes) <= 2


@pytest.mark.parametrize(
    "listed",
    [
        (CASES / "erase-ids.csv").read_text(),
        "r1\nr2\n",
        "id,note\nr1,by letter\nr2,\n",
        "id,\nr1,\nr2,\n",
        "id,email\nr1,quillon@example.org\nr2,quillon@example.org\n",
        "source,id\nid,r1\nid,r2\n",
        "id,r1\nid,r2\n",
    ],
)
def test_keys_go_with_the_last_record_that_holds_them(made, csv, tmp_path, listed):
    assert "warning" not in made(CASES / "erase-0.csv", *KEYS)("--erase", csv("e", listed)).err
    assert ids_in(tmp_path / "out") == {"r3", "r4", "mirte@example.org", "5550122"}
    left = decoded(tmp_path / "out").lower()
    assert not [word for word in ("quillon", "varga", "5550111") if word in left]


def test_a_key_stays_while_a_record_holds_it(made, csv, tmp_path):
    run = made(CASES / "erase-0.csv", *KEYS)
    run("--erase", csv("e", "id\nr1\n"))
    assert {"quillon@example.org", "5550111"} & ids_in(tmp_path / "out") == {"quillon@example.org"}
    run("--remove", csv("e", "id\nr2\n"))
    assert "quillon" not in decoded(tmp_path / "out")


def test_erasing_by_a_key_names_the_form_that_works(made, csv, tmp_path):
    run = made((CASES / "erase-0.csv").read_text().replace("id,", "rid,"), "--id=rid", *KEYS[2:])
    for listed in ("email\nquillon@example.org\n", "source,id\nemail,quillon@example.org\n"):
        assert "column 'rid'" in run("--erase", csv("e", listed), status=2).err
    run("--erase", csv("e", "rid,email\nr1,quillon@example.org\nr2,\n"))
    assert "quillon" not in decoded(tmp_path / "out")


def test_a_list_that_can_be_read_only_once_serves_both_sides():
    first = cluster_local(frame(["ax", "by"]), updatable=True)
    result = update(first, erase=pa.table({"right": ["x"]}).to_reader())
    assert groups(labels(result)) == groups({("left", "a"): 0, ("left", "b"): 1, ("right", "y"): 1})
    with pytest.raises(InputError, match="'left' or 'right'"):
        update(first, erase=pd.DataFrame({"who": ["a"]}))
    assert not result.summary.warnings


@pytest.mark.parametrize("next_run", ["explain", "report", "update"])
def test_the_next_run_of_any_kind_removes_the_replaced_result(
    made, command, csv, tmp_path, next_run
):
    """As release 0.3 left it, if it was killed just after its commit."""
    run, out, work = made(PEOPLE, "--one-table"), tmp_path / "out", tmp_path / "out.bcc-work"
    old = shutil.copytree(out, tmp_path / "old")
    run("--erase", csv("e", "quillon\n"))
    shutil.copytree(old, work / "commits" / "run-1" / "draft")
    shutil.copytree(old / "kept", work / "checkpoint" / "run-1")
    more = {
        "explain": ["u1"],
        "report": [tmp_path / "page"],
        "update": [tmp_path / "new", "--whole"],
    }
    command(next_run, out, *more[next_run])
    assert not work.exists()
