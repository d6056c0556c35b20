"""The same update twice, and an update of a result that has since been replaced."""

import pandas as pd
import pyarrow.parquet as pq
import pytest

import bcc_spark
from bcc_spark import InputError, cluster_local, load_local, update
from tests.support import frame, labels

PAIRS = frame(["ax", "bx", "cy"])


@pytest.mark.parametrize("opened", ["made", "load_local", "load"])
def test_an_outdated_result_cannot_undo_an_update(request, tmp_path, opened):
    in_place = {"output": tmp_path / "out", "overwrite": True}
    old = cluster_local(PAIRS, updatable=True, **in_place)
    if opened == "load":
        request.getfixturevalue("spark")
    old = old if opened == "made" else getattr(bcc_spark, opened)(old.path)
    erase = pd.DataFrame({"left": ["a"]})
    erased = update(old, erase=erase, **in_place)
    with pytest.raises(InputError, match="no longer holds"):
        update(old, add=frame(["dy"]), **in_place)
    assert "very update" in update(old, erase=erase, **in_place).summary.warnings[0]
    assert ("left", "a") not in labels(load_local(old.path))
    assert ("left", "d") in labels(update(erased, add=frame(["dy"]), **in_place))

    cluster_local(PAIRS, **in_place)
    with pytest.raises(InputError, match="no longer holds"):
        update(old, erase=erase, **in_place)


def test_a_result_in_memory_may_still_be_updated_to_another_place(tmp_path):
    old = cluster_local(PAIRS, updatable=True, output=tmp_path / "out")
    update(old, add=frame(["dy"]), output=tmp_path / "out", overwrite=True)
    assert update(old, add=frame(["ey"]), output=tmp_path / "other").summary.edges == 4


@pytest.mark.parametrize("wholes", [(False, True), (True, False), (False, True, False, True)])
def test_a_retry_with_or_without_whole_counts_no_row_twice(wholes):
    result = cluster_local(PAIRS, repeats="sum", updatable=True)
    for whole in wholes:
        result = update(result, add=frame(["by"]), whole=whole)
    assert (
        result.summary.kept["totals"]["rows"] == 4 and "very update" in result.summary.warnings[0]
    )
    assert result.summary.update["whole_because"] == "--whole asks for it"


def test_a_corrected_header_is_no_retry():
    def people(*names):
        return pd.DataFrame([("a", "Ann", "Lee")], columns=["left", *names])

    result = cluster_local(PAIRS, updatable=True)
    for names in [("frist", "last"), ("last", "first"), ("first", "last")]:
        result = update(result, left_records=people(*names))
        assert result.left_records[names[0]].tolist() == ["Ann"]
        assert "very update" not in str(result.summary.warnings)
    reordered = people("first", "last")[["last", "left", "first"]]
    assert "very update" in update(result, left_records=reordered).summary.warnings[0]


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        (1234, "01234", ["1234", "01234"]),
        (1234, "+441234", ["1234", "+441234"]),
        (15551234567.0, "01234", ["15551234567", "01234"]),
        (0.5, "12345678901234567891", ["0.5", "12345678901234567891"]),
        (True, 5, ["true", "5"]),
        ([1], ["01"], [["1"], ["01"]]),
        (1234, "56", [1234, 56]),
        (1234, "", [1234, None]),
        (0.5, "1.50", [0.5, 1.5]),
    ],
)
@pytest.mark.parametrize("by_keys", [False, True])
def test_new_values_keep_what_they_say(tmp_path, old, new, expected, by_keys):
    first, second = (
        pd.DataFrame({"id": [id], "key": "k", "value": [value]})
        for id, value in [("a", old), ("b", new)]
    )
    if by_keys:
        result = cluster_local(first, keys="key", id="id", updatable=True)
        update(result, add=second, output=tmp_path / "out")
    else:
        result = cluster_local(frame(["ab"]), one_table=True, records=first, updatable=True)
        update(result, records=second, output=tmp_path / "out")
    records = pq.read_table(tmp_path / "out" / "records").sort_by("id")
    assert records["value"].to_pylist() == expected


@pytest.mark.parametrize("kept", ["memory", "folder", "updatable"])
def test_the_overrides_of_the_previous_result_carry_over(tmp_path, kept):
    reviewed = frame(["ax"]).assign(match=False)
    output = None if kept == "memory" else tmp_path / "out"
    first = cluster_local(PAIRS, overrides=reviewed, output=output, updatable=kept == "updatable")
    previous = output or first
    assert labels(cluster_local(PAIRS, previous=previous)) == labels(first)
    assert labels(first) != labels(cluster_local(PAIRS))
    assert not cluster_local(PAIRS, previous=previous, overrides=reviewed).summary.warnings
    assert not cluster_local(PAIRS, previous=cluster_local(PAIRS)).summary.warnings
