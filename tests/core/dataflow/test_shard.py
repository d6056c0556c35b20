import numpy as np
import pytest

from bcc_spark.core.dataflow.shard import Shard, take
from bcc_spark.solve.shards.census import NeighbourCluster
from bcc_spark.solve.shards.graph import HaloKeys, Labels


def test_a_shard_that_hears_nothing_gets_zeros_of_the_right_shape():
    shard, first_rows = Shard(0, 2), np.zeros(2, np.int64)
    assert shard.receive_at(Labels, first_rows, rows=3, words=2).label.tolist() == [0, 0, 0]
    assert shard.receive_at(NeighbourCluster, first_rows, rows=3, words=2).sources.shape == (3, 2)


def test_a_step_cannot_read_what_it_has_not_asked_for():
    shard = Shard(0, 1)
    shard.withheld = {HaloKeys}
    assert not shard.has(Labels)
    with pytest.raises(RuntimeError, match="HaloKeys"):
        shard.receive(HaloKeys)


@pytest.mark.parametrize("is_sorted", [False, True])
def test_picked_records_travel_as_their_copy_would(is_sorted):
    rng = np.random.default_rng(0)
    seen = NeighbourCluster(
        *rng.integers(-(2**40), 2**40, (3, 50)), sources=rng.integers(9, size=(50, 2))
    )
    picked, to = rng.integers(50, size=100_000), rng.integers(3, size=100_000)
    to = np.sort(to) if is_sorted else to
    direct, copied = Shard(0, 3), Shard(0, 3)
    direct.send(seen, to, picked)
    copied.send(take(seen, picked), to)
    assert direct.sent == copied.sent


def test_records_of_many_senders_arrive_at_their_rows():
    senders = [Shard(number, 100) for number in range(100)]
    for sender in senders:
        sender.send(Labels(np.array([sender.number, -sender.number])), to=0)
    shard = Shard(0, 100, [packet for sender in senders for packet in sender.sent])
    label = shard.receive_at(Labels, 3 * np.arange(100), rows=300, words=0, dtype=np.int8).label
    assert label.dtype == np.int8
    assert label.reshape(100, 3).tolist() == [[number, -number, 0] for number in range(100)]
