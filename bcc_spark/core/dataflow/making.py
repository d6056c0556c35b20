"""Tables that steps make. Their columns are found by trying the step on an empty shard."""

from collections.abc import Callable
from functools import partial

import pyarrow as pa

from bcc_spark.core.dataflow.plans import Plan, Posted, Run, Runner
from bcc_spark.core.dataflow.shard import Shard
from bcc_spark.core.dataflow.tables import ArrowTable, Table

#: The name under which ``send_by`` sends rows.
SENT = "rows by key"


def send_by(field: str, as_is: bool, shard: Shard, rows: pa.Table) -> None:
    """Send each row to the home of its key in that field."""
    shard.send_table(SENT, rows, to=shard.home(rows[field].to_numpy()), as_is=as_is)


def send_as(name: str, field: str, shard: Shard, rows: pa.Table) -> None:
    """Send rows as ``send_by`` does, under another name, for a step that takes several tables."""
    shard.send_table(name, rows, to=shard.home(rows[field].to_numpy()))


def posted_by(field: str, table: Table, as_is: bool = False) -> Posted:
    """Make a table the input of a step, with each row at the home of its key in that field."""
    return Posted(table, partial(send_by, field, as_is))


def _keep(make: Callable[[Shard], dict[str, pa.Table]], shard: Shard) -> None:
    for name, rows in make(shard).items():
        shard.send_table(name, rows, to=shard.number)


def make_tables(
    runner: Runner, title: str, make: Callable[[Shard], dict[str, pa.Table]], *inputs: Plan
) -> dict[str, Table]:
    """Run a last step on every shard, and keep the named tables that it makes."""
    saved = runner.save(title, Run(partial(_keep, make), *inputs))
    empty = make(Shard(0, 1))
    return {name: runner.table([saved(name)], rows.schema) for name, rows in empty.items()}


def make_table(
    runner: Runner, title: str, make: Callable[[Shard], pa.Table], *inputs: Plan
) -> Table:
    """Run a last step on every shard, and keep the table that it makes."""
    return make_tables(runner, title, lambda shard: {title: make(shard)}, *inputs)[title]


def regrouped(
    runner: Runner, title: str, table: Table, field: str, change: Callable[[pa.Table], pa.Table]
) -> Table:
    """Change a table as ``Table.map`` does, but with all rows of one key in the same chunk."""
    if runner.shards == 1 and isinstance(table, ArrowTable):
        return ArrowTable(change(table.rows))
    schema = table.schema
    posted = posted_by(field, table)
    return make_table(
        runner, title, lambda shard: change(shard.receive_table(SENT, schema)), posted
    )
