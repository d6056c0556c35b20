import numpy as np

from bcc_spark.shards.census import Seen
from bcc_spark.shards.graph import HaloKeys, Labels
from bcc_spark.shards.shard import Shard


def test_a_shard_that_hears_nothing_gets_zeros_of_the_right_shape():
    shard, first_rows = Shard(0, 2), np.zeros(2, np.int64)
    assert shard.receive_at(Labels, first_rows, rows=3, words=2).label.tolist() == [0, 0, 0]
    assert shard.receive_at(Seen, first_rows, rows=3, words=2).sources.shape == (3, 2)


def test_only_the_kinds_in_use_are_read_from_disk():
    earlier, reads = Shard(0, 1), []
    earlier.keep(Labels(np.array([4, 5])))
    earlier.keep(HaloKeys(np.array([6])))

    def read(shard, kind):
        reads.append(kind)
        return [packet for packet in earlier.sent if packet.kind == kind]

    shard = Shard(0, 1, disk=[read])
    assert shard.has(Labels)
    assert shard.receive(Labels).label.tolist() == [4, 5]
    assert (reads.count("Labels"), reads.count("HaloKeys")) == (1, 0)
    assert shard.receive(Labels).label.tolist() == [4, 5]
