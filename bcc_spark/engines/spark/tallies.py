"""How many rows a job wrote, where Spark cannot observe that: each task writes its own count.

A lost file takes its task's count with it. So the counts are numbered, and a last task, which
has no other rows, says that it is the last.
"""

from collections.abc import Iterable, Iterator, Sequence

import pyarrow as pa
from pyspark import TaskContext
from pyspark.sql import DataFrame, Row

from bcc_spark.core.dataflow.shard import Packet
from bcc_spark.engines.spark.packets import PACKETS, SPARK_PACKETS, as_batch
from bcc_spark.io.files.manifest import SHARED_FOLDER, DamagedWork

TALLY, _LAST = "tally", "last task"


def _tallied(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Pass a task's packets on, and add its tally: the task's number as the shard, and the count as
    the order.
    """
    rows, mark = 1, b""
    for batch in batches:
        if len(batch) and batch["kind"][0].as_py() == _LAST:
            mark = _LAST.encode()
        else:
            rows += len(batch)
            yield batch.cast(PACKETS)
    task = TaskContext.get()
    assert task
    yield as_batch([Packet(task.partitionId(), TALLY, rows, mark)])


def with_tallies(packets: DataFrame) -> DataFrame:
    last = packets.sparkSession.range(0, 1, 1, 1).selectExpr("0", f"'{_LAST}'", "0L", "X''")
    return packets.union(last).mapInArrow(_tallied, SPARK_PACKETS)


def rows_written(table: str, packets: Sequence[Row]) -> int:
    """Add up the tallies among packets that were read back, or refuse if one is lost."""
    tallies = sorted(Packet(*row) for row in packets if row.kind == TALLY)
    numbers = [tally.shard for tally in tallies]
    if not tallies or not tallies[-1].payload or numbers != [*range(len(tallies))]:
        raise DamagedWork(
            f"the driver does not find all that the tasks wrote to {table}, so nothing was "
            f"committed. An executor may have a disk of its own at that path: {SHARED_FOLDER}"
        )
    return sum(tally.order for tally in tallies)
