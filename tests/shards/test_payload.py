import numpy as np

from bcc_spark.shards.codec import decode, encode


def test_round_trip_at_every_width():
    rng = np.random.default_rng(0)
    for bits in range(64):
        records = rng.integers(-(2**bits), 2**bits, (50, 4))
        records[:, 1], records[:2, 2] = records[0, 1], (-(2**63), 2**63 - 1)
        data, offsets = encode(records, np.array([0, 2, 3, 50]))
        assert np.array_equal(decode(data, offsets[:-1]), records.ravel())
        assert len(data) < records.nbytes
