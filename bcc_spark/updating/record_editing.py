"""The kept records of a matched result, with a delta applied."""

import pyarrow as pa

from bcc_spark.core.dataflow.tables import (
    Table,
    joined,
    parts_of,
)
from bcc_spark.core.options import ColumnOptions
from bcc_spark.engine_protocol import Engine
from bcc_spark.match.plan import Plan
from bcc_spark.match.shared_ids import check_ids, check_replacements
from bcc_spark.problem import ids
from bcc_spark.problem.checks import InputTable
from bcc_spark.problem.columns import (
    matched_names,
    record_tables,
)
from bcc_spark.run.kept import JUDGED, LOG
from bcc_spark.updating.editing import Edited, Editor, without
from bcc_spark.updating.merging import alike
from bcc_spark.updating.reading import Delta


def _id_type(records: InputTable) -> pa.DataType:
    return ids.widened(records.table.schema.empty_table())["id"].type


class RecordEditor(Editor):
    """Applies a delta to matched records. Their pairs follow later."""

    def __init__(
        self,
        engine: Engine,
        options: ColumnOptions,
        kept: dict[str, InputTable],
        delta: Delta,
        plan: Plan,
    ) -> None:
        super().__init__(engine, options, kept, delta)
        self._plan = plan

    def _records(self, side: int, name: str) -> tuple[InputTable, list[Table]]:
        """Give one table as it is now, and its new rows.

        A new row replaces the earlier ones with its id, unless the table is a log or has no ids.
        """
        delta = self._delta
        erased = self._erased_nodes(side)
        given, flag = delta.add, "--add"
        is_log = name == LOG or self._options.is_a_log
        plan = self._plan if is_log else self._plan.of_fields
        if not self._options.one_table or (self._options.has_log and name != LOG):
            given = [delta.records[name]] if name in delta.records else []
            flag = f"--{name.replace('_', '-')}"
        old, news = alike(self._kept[name], given, flag)
        removed = self._listed(
            side, [listed for at, listed in delta.remove.sides.items() if at == side]
        )
        if delta.outdated and name == delta.add_to and (is_log or self._options.id is None):
            removed += self._listed(side, [delta.outdated])
        table = without(old.table, [*erased, *removed])
        added = [without(new.table, erased) for new in news]
        for new in added:
            if self._options.id is not None and not self._options.exact_ids:
                check_ids(self._engine, InputTable(new, old.names), plan, side)
                check_replacements(InputTable(table, old.names), new, plan, side)
            replaces = self._options.id is not None and not is_log
            table = joined([without(table, self._listed(side, [new]) if replaces else []), new])
        return InputTable(self._engine.united(parts_of(table)), old.names), added

    def edited(self) -> Edited:
        delta, one_table = self._delta, self._options.one_table
        self._check_delta()
        self._check_list(delta.remove, "remove")
        made = {
            name: self._records(side, name) for side, name in enumerate(record_tables(one_table))
        }
        added = [tables for _, tables in made.values()]
        log = None
        if self._options.has_log:
            log, new_rows = self._records(0, LOG)
            added[0] = [*added[0], *new_rows]
        removed = [
            (side, without(nodes, self._listed(side, added[side])))
            for side, nodes in delta.remove.sides.items()
        ]
        # In a log, to remove and add a node is how its rows are replaced.
        ended = removed if self._options.links else [*delta.remove.sides.items()]
        dropped = [*delta.erased, *removed]
        records = {name: raw for name, (raw, _) in made.items()}
        return Edited(
            raw=InputTable(self._kept[JUDGED].table, matched_names(self._options.has_sources)),
            inputs=self._with_verdicts(records, ended),
            erased_nodes=self._erased_nodes_present(),
            nodes=[],
            added=None,
            added_rows=sum(table.count() for tables in added for table in tables),
            gone=None,
            dropped=dropped,
            is_retyped=any(
                _id_type(raw) != _id_type(self._kept[name]) for name, raw in records.items()
            ),
            warnings=self._warnings,
            changed=[
                *dropped,
                *((side, table) for side, tables in enumerate(added) for table in tables),
            ],
            log=log,
        )
