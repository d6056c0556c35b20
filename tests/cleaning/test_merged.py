"""``merged`` beside a plain model, which knows what each value means."""

import datetime
from collections import Counter
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import bcc_spark
from bcc_spark import InputError, cluster_local, load_local, update
from bcc_spark.api.arguments import job_of
from bcc_spark.cleaning import tallies
from bcc_spark.core.arguments import MERGE_RULES
from bcc_spark.core.dataflow.plans import Run
from bcc_spark.engines.local import calls
from scripts.in_memory import InShards
from tests.match.sets import LOG
from tests.support import CASES, Shuffling

KEYS = {"id": "id", "keys": "email"}
NUMBERS = ("whole", "double", "decimal", "dollars", "euros")


class Cell(NamedTuple):
    given: Any
    meaning: Any  #: None if it is empty.


def in_shards(rows, runner=Shuffling, **options):
    job = job_of(options, pairs=rows, engine="local")
    return calls.cluster(job, InShards(job, runner))


def random_cells(rng):
    number = int(rng.choice([-7, 0, 9, 120, 1200, 31_000]))
    amount = Decimal(number) + Decimal(int(rng.choice([0, 10, 25]))) / 100
    day = datetime.date(2019, 11, 28) + datetime.timedelta(int(rng.choice([0, 6, 15, 400])))
    word = str(rng.choice(["b", "a", "Ab", "ab", "éé", "abc"]))
    cells = {
        "word": Cell(word, word),
        "whole": Cell(number, number),
        "double": Cell(float(amount), amount),
        "decimal": Cell(amount.quantize(Decimal("0.01")), amount),
        "dollars": Cell(rng.choice(["${:,.2f}", "{:.2f}"]).format(amount), amount),
        "euros": Cell(f"{amount:,.2f} €".translate({44: 46, 46: 44}), amount),
        "day": Cell(day, day),
        "written": Cell(day.strftime(rng.choice(["%Y-%m-%d", "%d %b %Y", "%B %d, %Y"])), day),
    }
    for name, cell in cells.items():
        if rng.random() < 0.3:
            is_text = isinstance(cell.given, str)
            cells[name] = Cell(
                rng.choice([None, "", " ", "NULL", "N/A"]) if is_text else None, None
            )
    return cells


class People:
    def __init__(self, seed):
        self.rng, self.cells, self.emails = np.random.default_rng(seed), {}, {}
        self.names = [*random_cells(self.rng)]
        rules = [rule for rule in MERGE_RULES if rule != "agreeing"]
        self.rules = {name: rules[(seed + at) % len(rules)] for at, name in enumerate(self.names)}
        self.rules = {n: r for n, r in self.rules.items() if r != "sum" or n in NUMBERS}
        self.preferred = {str(n): self.rng.random() < 0.5 for n in self.rng.choice(self.names, 2)}
        prefer = [name + ":min" * is_least for name, is_least in self.preferred.items()]
        self.options = KEYS | {"merge": {"": "first"} | self.rules, "prefer": [*prefer, "id"]}

    def more(self, count):
        ids = [*range(first := max(self.cells, default=0) + 1, first + count)]
        self.cells |= {id: random_cells(self.rng) for id in ids}
        self.emails |= {id: f"m{self.rng.integers(12)}" for id in ids}
        ids = self.rng.permutation(ids).tolist()
        kinds = {"whole": pa.int64(), "double": pa.float64(), "decimal": pa.decimal128(9, 2)}
        kinds |= {"day": pa.date32()}
        columns = {
            name: pa.array([self.cells[id][name].given for id in ids], kinds.get(name, pa.string()))
            for name in self.names
        }
        return pa.table({"id": ids, "email": [*map(self.emails.get, ids)], **columns})

    def in_order(self, ids):
        ids = sorted(ids, reverse=True)
        for name, is_least in reversed(self.preferred.items()):
            filled = [id for id in ids if self.cells[id][name].meaning is not None]
            filled.sort(key=lambda id: self.cells[id][name].meaning, reverse=not is_least)
            ids = filled + [id for id in ids if id not in filled]
        return ids

    def merged(self, name, ids):
        if not (cells := [c for id in ids if (c := self.cells[id][name]).meaning is not None]):
            return None
        given, total = [cell.given for cell in cells], sum
        return {
            "first": lambda: given[0],
            "commonest": lambda: max(given, key=Counter(given).get),
            "longest": lambda: max(
                given, key=lambda value: len(pa.scalar(value).cast("string").as_py())
            ),
            "min": lambda: min(cells, key=lambda cell: cell.meaning).given,
            "max": lambda: max(cells, key=lambda cell: cell.meaning).given,
            "sum": lambda: (type(given[0]) if name == "decimal" else float)(
                total(cell.meaning for cell in cells)
            ),
            "list": lambda: sorted({*given}),
        }[self.rules.get(name, "first")]()

    def check(self, merged, records, nodes):
        members = records.groupby("cluster_id")["id"].agg(list)
        assert sorted(records["id"]) == sorted(self.cells) and len(merged) == len(members)
        for row in pa.Table.from_pandas(merged).to_pylist():
            ids = self.in_order(members[cluster := row.pop("cluster_id")])
            wanted = {"id": ids[0], "email": self.emails[ids[0]], "size": len(ids)}
            assert row == wanted | {name: self.merged(name, ids) for name in self.names}
            of_cluster = records[records["cluster_id"] == cluster]
            assert (
                of_cluster["id"][of_cluster["keep"]].tolist()
                == [*{*of_cluster["canonical_id"]}]
                == ids[:1]
            )
            assert {*nodes["canonical_id"][nodes["cluster_id"] == cluster]} == {str(ids[0])}


@pytest.mark.parametrize("run", [cluster_local, in_shards])
@pytest.mark.parametrize(
    "seed", [0, 3, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 2, 4, 5, 6))]
)
def test_every_rule_is_right_and_stays_so_through_updates(run, seed, monkeypatch):
    people = People(seed)
    result = run(people.more(50), **people.options, updatable=True)
    if run is in_shards:
        monkeypatch.setattr(calls, "Local", InShards)
    for verb in ("remove", "erase", "deny"):
        people.check(result.merged, result.records, result.nodes)
        add, gone = people.more(4), people.rng.choice([*people.cells][:-4], 3, False).tolist()
        result = update(result, add=add, **{verb: pd.DataFrame({"id": gone})})
        people.cells = {id: cell for id, cell in people.cells.items() if id not in gone}
    people.check(result.merged, result.records, result.nodes)


@pytest.mark.slow
def test_on_executors_and_after_an_update_there(spark, db):
    people, out = People(0), f"table:{db}.r"
    options = people.options | {"updatable": True, "batch_edges": 40, "output": out}
    bcc_spark.cluster(spark.createDataFrame(people.more(50).to_pylist()), **options).close()
    del people.cells[1]
    change = {"add": people.more(3), "deny": pd.DataFrame({"id": [1]})}
    with bcc_spark.update(out, **change, output=out, overwrite=True) as result:
        frames = result.merged, result.records, result.nodes
        people.check(*(pd.DataFrame([row.asDict() for row in frame.collect()]) for frame in frames))
        assert f"{db}.r_merged" in str(result) and result.retired.columns[1] == "current_id"


@pytest.mark.parametrize("run", [cluster_local, in_shards])
def test_ties_do_not_depend_on_the_order_of_rows(run):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({name: rng.integers(6, size=60).astype(str) for name in ("id", *"abcd")})
    rows = rows.assign(email=rows["id"] < "3", tags=[[str(n)] for n in range(60)])
    rows["email"] = rows["email"].astype(str)
    rows = pd.concat([rows, rows.assign(tags=[[f"{n}!"] for n in range(60)])])
    options = KEYS | {"merge": "a:commonest,b:longest,c:max"}
    first, *others = (
        way(rows.sample(frac=1, random_state=seed), **options).merged.sort_values("cluster_id")
        for seed, way in enumerate([cluster_local, run, run])
    )
    assert all(
        other.astype(str).values.tolist() == first.astype(str).values.tolist() for other in others
    )


def test_a_huge_cluster_overloads_no_shard(monkeypatch):
    monkeypatch.setattr(tallies, "MOST_LISTED", 20)
    monkeypatch.setattr(InShards, "runner", lambda engine, tables: Watched(8))
    loads = []

    class Watched(Shuffling):
        def evaluate(self, plan):
            if isinstance(plan, Run):
                received = Counter()
                for packet in (
                    packet for source in plan.inputs for packet in Shuffling.evaluate(self, source)
                ):
                    received[packet.shard] += len(packet.payload)
                loads.append(received)
            return super().evaluate(plan)

    text = [f"{n:x}" for n in np.random.default_rng(0).permutation(2**16) * 7919 + 10**12]
    rows = pd.DataFrame({"id": range(len(text)), "email": "one", "a": text, "b": text, "n": 2})
    result = in_shards(rows, **KEYS, merge="a:commonest,b:list,n:sum")
    (merged,) = result.merged.to_dict("records")
    assert (merged["size"], merged["n"], [*merged["b"]]) == (2**16, 2**17, sorted(text)[:20])
    assert max(max(load.values()) for load in loads) < max(load.total() for load in loads) / 6
    assert any("ends after 20 values" in warning for warning in result.summary.warnings)


@pytest.mark.parametrize(
    ("name", "prefer"),
    [
        *(("keep-null", column) for column in ("orders", "updated", "entity,orders")),
        *(("keep-dates", c) for c in ("created_iso", "created_dmy", "created_us", "spend")),
    ],
)
def test_the_latest_or_largest_is_kept(name, prefer):
    result = cluster_local(CASES / f"{name}.csv", **KEYS, prefer=prefer)
    assert sorted(result.records.query("keep")["id"]) == ["2", "4"]
    assert result.records.columns[-1] == "keep" and result.nodes.columns[-1] == "cluster_id"
    assert not result.summary.warnings and result.merged is None


def test_from_the_command(on_each_engine, tmp_path):
    flags = "--id=id", "--keys=email", "--prefer=created_us", "--merge=hobby:list,spend:sum"
    printed = on_each_engine("cluster", CASES / "keep-dates.csv", out := tmp_path / "out", *flags)
    assert [
        line.split(None, 1 + at)[-1] for at, line in enumerate(printed.out.split("\n")[:2])
    ] == [
        "5 records, 2 entities, 3 duplicates",
        f"{out}/merged",
    ]
    ida = load_local(out).merged.set_index("id").loc["2"]
    assert ([*ida["hobby"]], ida["spend"], ida["size"]) == (["chess", "rowing"], 2230, 3)


def one_cluster(values, **options):
    rows = pd.DataFrame({"id": range(len(values)), "email": "one", "v": values})
    return cluster_local(rows, **KEYS, **options)


@pytest.mark.parametrize(
    "rising",
    [
        ["(1,200.50)", "-$7", "\N{MINUS SIGN}1", ".5", "+9", "12", "1,200", "1'300", "1e4"],
        ["9,5", "1.200", "1 300,25", "1.200.000"],
        ["9007199254740992", "9007199254740993"],
        ["1/2/2024 12:30 AM", "1/2/2024 9:00 am", "1/2/2024 1:05 PM", "1/13/24", "Feb 1st, 2024"],
        ["2024-02-03T10:00:00+02:00", "2024-02-03 09:00:00.25Z", "2024-02-03 04:01 -0500"],
        ["31.12.99", "20000101", "2 März 2000", "03.04.2000"],
        ["A10", "A9", "B"],
    ],
)
def test_values_are_ordered_as_people_write_them(rising):
    for count in range(len(rising) - 1):
        rows = pd.DataFrame({"id": range(len(rising)), "v": rising})
        rows["email"] = [f"m{n - (n == count + 1)}" for n in rows["id"]]
        result = cluster_local(rows, **KEYS, prefer="v")
        assert result.records.query("not keep")["id"].tolist() == [count]
        assert not result.summary.warnings


def test_a_placeholder_that_may_be_meant_comes_last_and_is_not_lost():
    for values, wanted in [(["Null", "Ng"], "Ng"), (["N/A", "Null"], "Null"), (["-1", "5"], "-1")]:
        assert one_cluster(values, merge="first", prefer="id:min").merged["v"].item() == wanted
    assert one_cluster(["NULL", " "], merge="first").merged["v"].isna().all()


def test_a_stray_value_is_warned_of():
    result = one_cluster(["9", "120", "many"], prefer="v")
    assert result.records.query("keep")["v"].item() == "120"
    assert "'many' come last" in result.summary.warnings[0]


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (["03/02/2024", "01/10/2023"], {"prefer": "v"}, "or the month first, as in '01/10/2023'"),
        (["13/2/24", "2/13/24", "1/2/24"], {"merge": "v:max"}, "'13/2/24', and .* in '2/13/24'"),
        (["1", "2", "many"], {"merge": "v:sum"}, "needs numbers, and column 'v' has 'many'"),
        ([1e300], {"merge": "v:sum"}, "too large"),
        ([{"a": 1}], {"merge": "longest"}, "add 'v:first' to --merge"),
        ([1], {"merge": "v"}, "RULE or COL:RULE, not 'v'"),
        ([1], {"merge": "min,max"}, "two rules"),
        ([1], {"merge": "w:min"}, "merge needs a column of the records, not 'w'"),
        ([1], {"merge": "id:list"}, "takes no rule"),
    ],
)
def test_bad_input_names_its_cause(values, options, message):
    with pytest.raises(InputError, match=message):
        one_cluster(values, **options)


def test_erasing_the_only_date_that_proved_the_order_keeps_that_order():
    first = one_cluster(["12/31/2020", "02/01/2024", "01/03/2024"], prefer="v", updatable=True)
    result = update(first, erase=pd.DataFrame({"id": [0]}))
    assert result.records.query("keep")["id"].item() == 1 and not result.summary.warnings


@pytest.mark.parametrize("run", [cluster_local, in_shards])
def test_two_sides_and_names_that_clash(run, tmp_path):
    pairs = pd.DataFrame({"shop": [1, 2, 3], "canonical_id": ["x", "x", "y"]})
    shop = pd.DataFrame({"shop": [1, 2], "size": [None, "XL"]})
    theirs = pd.DataFrame({"canonical_id": ["x", "z"]})
    records = {"left_records": shop, "right_records": theirs, "prefer": "shop:min"}
    made = run(pairs, merge="first", **records, output=tmp_path / "out")
    for result in (made, load_local(tmp_path / "out")):
        merged = result.left_merged.drop(columns="cluster_id")
        assert merged.to_dict("records") == [{"shop": 1, "size": "XL", "cluster_size": 2}]
        assert result.left.sort_values("shop")["canonical_id"].tolist() == [1, 1, pd.NA]
        assert [*result.right] == ["canonical_id_1", "cluster_id", "canonical_id"]
        assert sorted(result.right_merged["canonical_id"]) == ["x", "z"]
    for previous in (made, tmp_path / "out"):
        assert cluster_local(pairs, previous=previous, seed=1).summary.moved_nodes == 0


@pytest.mark.parametrize("run", [cluster_local, in_shards])
@pytest.mark.parametrize("rule", MERGE_RULES)
def test_rare_types_and_no_values(run, rule):
    columns = {"small": pa.array([1, 200, None], pa.uint8())}
    if rule != "sum":
        moments = pa.array([1, 2_000, None], pa.timestamp("us", "UTC"))
        columns |= {"flag": [False, True, None], "at": moments, "bytes": [b"\xfe", b"\xff\0", None]}
    rows = pa.table(
        {"id": [1, 2, 3], "email": ["7", "7", "8"], "none": ["", "NULL", None], **columns}
    )
    filled, empty = (
        run(rows, **KEYS, merge=rule, prefer=[*columns]).merged.sort_values("id").itertuples()
    )
    assert filled.id == 2 and pd.isna(filled.none)
    assert all(pd.isna(getattr(empty, name)) for name in columns)
    wanted = {"sum": 201, "min": 1, "list": [1, 200]}.get(rule, 200)
    assert np.array_equal(filled.small, wanted)
    assert run(rows[:0], **KEYS, merge=rule, prefer="none").merged.empty


@pytest.mark.parametrize("run", [cluster_local, in_shards])
def test_a_log_keeps_the_account_with_most_distinct_links(run):
    result = run(LOG.pairs, **LOG.columns)
    nodes = result.nodes.assign(links=result.nodes["id"].map(LOG.pairs["account"].value_counts()))
    most = nodes.groupby("cluster_id")["links"].transform("max")
    assert (nodes["canonical_id"].map(nodes.set_index("id")["links"]) == most).all()
    assert result.merged is None and (nodes["links"] < most).any()
    assert [*run(LOG.pairs, **LOG.columns, merge="none").nodes] == ["id", "cluster_id"]
