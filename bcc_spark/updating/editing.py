"""The kept inputs with a delta applied. Old rows pass through a filter; none is shuffled."""

import secrets
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bcc_spark.core.arrays import find
from bcc_spark.core.dataflow.tables import (
    ArrowTable,
    Table,
    distinct_of,
    gather,
    joined,
    occurring,
    parts_of,
)
from bcc_spark.core.errors import InputError, quote
from bcc_spark.core.jit import Array
from bcc_spark.core.job import Inputs
from bcc_spark.core.options import ColumnOptions
from bcc_spark.engine_protocol import Engine
from bcc_spark.match.values import content_hashes
from bcc_spark.problem import ids, linking
from bcc_spark.problem.checks import InputTable
from bcc_spark.problem.columns import (
    RECORD_TABLES,
    SIDES,
    node_tables,
)
from bcc_spark.problem.group_verdicts import VerdictRows
from bcc_spark.problem.keys import Keys
from bcc_spark.problem.misread_ids import MOST_EXAMINED, sign_of_misreading
from bcc_spark.problem.twins import misspelt
from bcc_spark.run.assembly import NODE_INPUTS
from bcc_spark.run.kept import INPUT
from bcc_spark.run.memory.memory import OVERRIDES
from bcc_spark.updating.lists import Removal
from bcc_spark.updating.merging import alike, has_same_columns
from bcc_spark.updating.reading import Delta, list_names

Mask = Callable[[pa.Table], Array]


class Edited(NamedTuple):
    """The inputs of a result, after an update's delta."""

    raw: InputTable  #: The input, as it is now.
    inputs: Inputs  #: The earlier verdicts, the new overrides and the records.
    nodes: list[Table]  #: For each side, the earlier nodes that stay.
    added: InputTable | None
    added_rows: int
    gone: InputTable | None
    #: Nodes that leave the result, by side: the erased ones, and keys that no record holds now.
    dropped: list[tuple[int, Table]]
    is_retyped: bool  #: New ids did not fit the type of the old.
    warnings: list[str]
    erased_nodes: int  #: How many of those to erase or deny were there.
    changed: Sequence[tuple[int, Table]] = ()  #: With matching: all nodes that the delta names.
    log: InputTable | None = None  #: As it is now, if it is a table beside the records.


def _record_keys(keys: Keys, source: str, rows: pa.Table) -> Array:
    return keys.natural(0, linking.record_nodes(source, rows))


def _has_end_in(keys: Keys, nodes: Array, rows: pa.Table) -> Array:
    return np.asarray(keys.among(nodes, 0, rows).any(axis=0))


def _is_in(hashes: Array, of: Callable[[pa.Table], Array], rows: pa.Table) -> Array:
    return find(hashes, of(rows)) >= 0


def _where(masks: list[Mask], wanted: bool, rows: pa.Table) -> pa.Table:
    return rows.filter(np.any([mask(rows) for mask in masks], axis=0) == wanted)


def without(table: Table, masks: list[Mask]) -> Table:
    """Leave out the rows that any of the masks marks."""
    return table.map(partial(_where, masks, False)) if masks else table


def _keys_in(records: str, pairs: pa.Table) -> pa.Table:
    """Take the keys out of pairs of a record and a key.

    A record with no key is paired with itself.
    """
    return ids.ends(pairs.filter(pc.not_equal(pairs["right_source"], records)))[1]


def _may_have_twins(new: pa.Field, known: Table) -> bool:
    return new.type in ids.TEXT or known.schema.field("id").type in ids.TEXT


def _some_distinct(field: str, rows: pa.Table) -> pa.Table:
    return pa.table({field: rows[field].unique()[:MOST_EXAMINED]})


def _of_sources(sources: pa.ChunkedArray, nodes: pa.Table) -> pa.Table:
    return nodes.filter(pc.is_in(nodes["source"], sources))


class Editor:
    """Applies a delta to the kept pairs, records and verdicts."""

    def __init__(
        self, engine: Engine, options: ColumnOptions, kept: dict[str, InputTable], delta: Delta
    ) -> None:
        self._engine, self._options, self._kept, self._delta = engine, options, kept, delta
        #: Nodes and pairs are known by hashes. The seed is new, so no ids were made to collide.
        self._keys = keys = Keys(secrets.randbits(63), options.one_table)
        erased = (distinct_of(nodes, partial(keys.of_rows, side)) for side, nodes in delta.erased)
        self._erased = np.concatenate([np.empty(0, np.int64), *erased])
        self._warnings: list[str] = []
        self._sides = [kept[name].table for name in node_tables(options.one_table)]

    def _if_erased(self, mask: Mask) -> list[Mask]:
        return [mask] if len(self._erased) else []

    def _erased_nodes(self, side: int) -> list[Mask]:
        return self._if_erased(partial(_is_in, self._erased, partial(self._keys.of_rows, side)))

    def _erased_pairs(self) -> list[Mask]:
        return self._if_erased(partial(_has_end_in, self._keys, self._erased))

    def _with(
        self, old: InputTable, new: list[InputTable], erased: list[Mask], is_one: bool
    ) -> InputTable:
        """Add new rows to kept ones. Erasing comes last, so that they cannot bring an id back."""
        table = joined([old.table, *(without(raw.table, erased) for raw in new)])
        return InputTable(self._engine.united(parts_of(table)) if is_one else table, old.names)

    def _input_masks(self, old: InputTable) -> tuple[list[Mask], list[Mask]]:
        """Make the masks of the input's rows to erase, and of those to remove."""
        keys, remove = self._keys, self._delta.remove
        if self._options.id is None:
            of_row: Mask = keys.of_pairs
            erased = self._erased_pairs()
            of_listed = of_row
        else:
            of_row = partial(_record_keys, keys, old.names["id"])
            erased = self._if_erased(partial(_is_in, self._erased, of_row))
            of_listed = partial(keys.of_rows, 0)
        removed = distinct_of(remove.sides.get(0), of_listed)
        if not len(removed):
            return erased, []
        present = occurring(removed, old.table, of_row)
        if remove.first_line is not None and not _is_in(present, of_listed, remove.first_line)[0]:
            raise InputError(remove.refusal)
        if absent := len(removed) - len(present):
            missing = without(remove.sides[0], [partial(_is_in, present, of_listed)])
            self._refuse_misread(missing, 0, "remove")
            self._warnings.append(f"{absent:,} of the {len(removed):,} to remove were not there")
        return erased, [partial(_is_in, removed, of_row)]

    def _refuse_erased_keys(self, raw: InputTable) -> None:
        """Refuse to erase a key that a record still holds, which would make its node again."""
        pairs = linking.as_pairs(raw, self._options).table.map(
            partial(_where, self._erased_pairs(), True)
        )
        if held := sorted(
            id for chunk in pairs.scan(lambda rows: rows["left"][:3].to_pylist()) for id in chunk
        ):
            named = ", ".join(ids.name_of({"id": key}) for key in held[:3])
            raise InputError(
                f"records such as {named} hold a key that is to be erased. Erase those, by a list "
                f"with the column {quote(raw.names['id'])}, and their keys go too; or --remove "
                "them and --add them without it"
            )

    def _drop_unheld_keys(self, raw: InputTable, gone: Table) -> Table:
        """Erase each key whose last record has gone, under ``--id``. Returns those nodes."""

        def keys_of(rows: Table) -> Table:
            pairs = linking.as_pairs(InputTable(rows, raw.names), self._options).table
            return pairs.map(partial(_keys_in, raw.names["id"]))

        of_key = partial(self._keys.of_rows, 0)
        let_go = keys_of(gone)
        candidates = distinct_of(let_go, of_key)
        unheld = np.setdiff1d(candidates, occurring(candidates, keys_of(raw.table), of_key))
        self._erased = np.append(self._erased, unheld)
        return let_go.map(partial(_where, [partial(_is_in, unheld, of_key)], True))

    def _replaced(
        self, name: str, new: InputTable | None, of_row: Mask, erased: list[Mask]
    ) -> InputTable | None:
        """Let each new row take the place of the kept ones about the same node."""
        if not (old := self._kept.get(name)):
            return new and InputTable(without(new.table, erased), new.names)
        if new and len(new.names) == len(old.names) and not has_same_columns(old, new):
            replaced: list[Mask] = [
                *erased,
                partial(_is_in, distinct_of(new.table, of_row), of_row),
            ]
            if not without(old.table, replaced).count():  # So a wrong header can be corrected.
                return InputTable(without(new.table, erased), new.names)
        old, news = alike(old, [new] if new else [], f"--{name.replace('_', '-')}")
        if news and self._options.keys is None:
            self._warn_of_stale_pairs(old, news[0], of_row)
        outdated: list[Mask] = [partial(_is_in, distinct_of(n.table, of_row), of_row) for n in news]
        old = replace(old, table=without(old.table, [*erased, *outdated]))
        return self._with(old, news, erased, is_one=True)

    def _inputs(self) -> Inputs:
        delta, keys = self._delta, self._keys
        records = {
            name: self._replaced(
                name,
                delta.records.get(name),
                partial(keys.of_rows, side),
                self._erased_nodes(side),
            )
            for name, side in zip(RECORD_TABLES, (0, 0, 1))
        }
        return self._with_verdicts(records, self._removed_records())

    def _removed_records(self) -> list[tuple[int, Table]]:
        """Return the records of ``--keys`` that go. To remove and add one is how it is changed."""
        if self._options.id is None or 0 not in self._delta.remove.sides:
            return []
        source = self._kept[INPUT].names["id"]
        added = [raw.table.map(partial(linking.record_nodes, source)) for raw in self._delta.add]
        return [(0, without(self._delta.remove.sides[0], self._listed(0, added)))]

    def _listed(self, side: int, tables: Sequence[Table]) -> list[Mask]:
        of_node = partial(self._keys.of_rows, side)
        return [partial(_is_in, distinct_of(table, of_node), of_node) for table in tables]

    def _verdicts_without(self, raw: InputTable, gone: Array) -> InputTable:
        rows = VerdictRows.of(self._options).rows_without(raw.table.load(), self._keys, gone)
        return InputTable(ArrowTable(rows), raw.names)

    def _with_verdicts(
        self, records: Mapping[str, Any], removed: Sequence[tuple[int, Table]]
    ) -> Inputs:
        """Gather the inputs, without the verdicts that have ended.

        The verdicts on a removed record go with it, or they would bind the next with its id.
        """
        keys = self._keys
        delta = self._delta
        gone = (distinct_of(nodes, partial(keys.of_rows, side)) for side, nodes in removed)
        old = self._kept.get(OVERRIDES)
        if old and delta.withdrawn is not None:
            is_withdrawn = partial(_is_in, keys.of_pairs(delta.withdrawn), keys.of_pairs)
            old = replace(old, table=without(old.table, [is_withdrawn]))
        return Inputs(
            verdicts=old and self._verdicts_without(old, np.concatenate([self._erased, *gone])),
            overrides=delta.overrides and self._verdicts_without(delta.overrides, self._erased),
            has_exact_overrides=self._options.exact_ids,
            **records,
        )

    def _warn_of_stale_pairs(self, old: InputTable, new: InputTable, of_row: Mask) -> None:
        """Warn of replaced records that keep their pairs, whose scores are about the old values."""
        named, rows = (distinct_of(new.table, of) for of in (of_row, content_hashes))

        def changed(chunk: pa.Table) -> Array:
            chunk = chunk.filter(_is_in(named, of_row, chunk))
            return of_row(chunk.filter(~_is_in(rows, content_hashes, chunk)))

        if not self._delta.remove.sides and (count := len(distinct_of(old.table, changed))):
            self._warnings.append(
                f"{count:,} records were replaced by other values, and keep their earlier pairs. "
                "If those no longer hold, give them as --remove"
            )

    def _refuse_misread(self, absent: Table, side: int | None, verb: str) -> None:
        """Refuse a list of absent nodes or pairs if they are only miswritten. Any side is None."""
        if self._options.exact_ids:
            return
        rows = gather(absent, lambda chunk: chunk.slice(0, MOST_EXAMINED))
        if "left" in rows.column_names:
            lists = [(nodes, [self._sides[-end]]) for end, nodes in enumerate(ids.ends(rows))]
        else:
            lists = [(rows, self._sides if side is None else [self._sides[side]])]
        records = [raw for name, raw in self._kept.items() if name in (*RECORD_TABLES, INPUT)]
        for nodes, known in lists:
            if sign := sign_of_misreading(nodes, known, records):
                raise InputError(
                    f"the list to {verb} names ids that the result lacks: {sign}. Write them as "
                    "the result does; or, if they are other ids, say --exact-ids"
                )

    def _check_list(self, listed: Removal, verb: str) -> None:
        """Refuse a list of nodes that was not read as it was meant, and warn of absent ones."""
        is_present: dict[int, Mask] = {}
        wanted, present = 0, []
        for side, table in listed.sides.items():
            of_node: Mask = partial(self._keys.of_rows, side)
            hashes = distinct_of(table, of_node)
            there = occurring(hashes, self._sides[side], of_node)
            is_present[side] = partial(_is_in, there, of_node)
            wanted = len(hashes) if listed.has_no_side else wanted + len(hashes)
            present.append(len(there))
        first_line = listed.first_line
        if first_line is not None and not any(mask(first_line)[0] for mask in is_present.values()):
            raise InputError(listed.refusal)
        if listed.has_no_side and all(present):
            left, right = (quote(list_names(self._kept, self._options)[side]) for side in SIDES)
            raise InputError(
                f"the list to {verb} has no header, and has ids of both sides; "
                f"put {left} or {right} above them"
            )
        if not (absent := wanted - sum(present)):
            return
        for side, table in listed.sides.items():
            masks = [*is_present.values()] if listed.has_no_side else [is_present[side]]
            self._refuse_misread(without(table, masks), None if listed.has_no_side else side, verb)
        self._warnings.append(f"{absent:,} of the {wanted:,} ids to {verb} were not in the result")

    def _erased_nodes_present(self) -> int:
        if not len(self._erased):
            return 0
        keys = (partial(self._keys.of_rows, side) for side in range(len(self._sides)))
        return sum(
            len(occurring(self._erased, nodes, key)) for nodes, key in zip(self._sides, keys)
        )

    def _check_new_ids(self, new: InputTable, side: int, flag: str) -> None:
        """Refuse new nodes or pairs whose ids are known ones in another spelling."""
        if self._options.exact_ids:
            return
        for field, its_side in {"id": side, "left": 0, "right": -1}.items():
            known = self._sides[its_side]
            if field == "id" and self._options.sources:  # Each source has ids of its own.
                sources = gather(new.table, partial(_some_distinct, "source"))["source"]
                known = known.map(partial(_of_sources, sources))
            if field not in new.names or not _may_have_twins(new.table.schema.field(field), known):
                continue
            given = gather(new.table, partial(_some_distinct, field))[field]
            if twins := misspelt(given, [known.map(ids.node_columns)]):
                raise InputError(
                    f"{flag} has an id that the result lacks, but {twins}. Write it as the result "
                    "does; or, if they are two, say --exact-ids"
                )

    def _check_delta(self) -> None:
        delta = self._delta
        self._check_list(delta.erase, "erase")
        self._check_list(delta.deny, "deny")
        for raw in delta.add:
            self._check_new_ids(raw, 0, "--add")
        for name, raw in delta.records.items():
            self._check_new_ids(raw, NODE_INPUTS[name].side or 0, f"--{name.replace('_', '-')}")

    def edited(self) -> Edited:
        """Check the delta, and apply it."""
        kept, has_id = self._kept[INPUT], self._options.id is not None
        self._check_delta()
        sides = self._sides
        erased_nodes = self._erased_nodes_present()
        old, news = alike(kept, self._delta.add, "--add")
        erased, removed = self._input_masks(old)
        masks = [*erased, *removed]
        stays = replace(old, table=without(old.table, masks))
        raw = self._with(stays, news, erased, is_one=has_id)
        gone = old.table.map(partial(_where, masks, True)) if masks else None
        dropped = self._delta.erased
        if has_id and erased:
            self._refuse_erased_keys(raw)
        if has_id and gone:
            never_added = [new.table.map(partial(_where, erased, True)) for new in news if erased]
            dropped.append((0, self._drop_unheld_keys(raw, joined([gone, *never_added]))))
        added = [without(new.table, erased) for new in news]
        return Edited(
            raw=raw,
            inputs=self._inputs(),
            nodes=[without(table, self._erased_nodes(side)) for side, table in enumerate(sides)],
            added=InputTable(joined(added), old.names) if added else None,
            added_rows=sum(table.count() for table in added),
            gone=InputTable(gone, old.names) if gone else None,
            dropped=dropped,
            is_retyped=old is not kept,
            erased_nodes=erased_nodes,
            warnings=self._warnings,
        )
