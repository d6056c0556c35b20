import numpy as np

from bcc_spark.shards.runtime import codec


def test_any_records_come_back():
    rng = np.random.default_rng(0)
    for _ in range(200):
        width, count = rng.integers(1, 6), rng.integers(1, 60)
        fields = rng.integers(-(2**63), 2**63, (width, count)) >> rng.integers(64, size=(width, 1))
        cuts = np.unique([0, *rng.integers(count, size=3), count])
        payloads = codec.encode(fields, cuts)
        assert codec.counts(payloads) == np.diff(cuts).tolist()
        assert np.array_equal(codec.decode(payloads), fields)


def test_a_constant_field_takes_no_room():
    fields = np.array([np.full(1000, 2**60), np.arange(1000) % 200])
    assert len(codec.encode(fields, np.array([0, 1000]))[0]) < 1050
