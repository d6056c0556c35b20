"""Fail, die or stand still at each operation of the lease, the checkpoint and the commit."""

import json
import shutil
from contextlib import suppress
from itertools import count
from types import SimpleNamespace

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from bcc_spark import InputError
from bcc_spark.io.files import checkpoint, lease, manifest
from bcc_spark.io.files.checkpoint import Checkpoint, FinishedStep
from bcc_spark.io.files.commit import Destination
from bcc_spark.io.files.local import LocalPath
from tests.io.files.faults import Disk, FaultyPath, Killed, fail, kill

OTHERS = [
    pytest.param(kind, marks=pytest.mark.slow) for kind in ("hdfs", "object store", "mount point")
]
KINDS = pytest.mark.parametrize("kind", ["disk", *OTHERS])


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(lease, "PATIENCE_SECONDS", 0)
    monkeypatch.setattr(checkpoint, "code_digest", lambda: "same")


def job(out, disk, seed, steps=3):
    """Each step reads the table of the one before. Returns how many steps it had to do."""
    destination, tables, done = Destination(FaultyPath(out, disk), None, overwrite=True), {}, 0
    with destination.claimed():
        work, last, total = destination.work, None, seed
        journal = Checkpoint(work, tables.__setitem__)
        journal.begin(f"seed {seed}")
        for number in range(3):
            if not (step := journal.replay()):
                if done == steps:
                    raise Killed
                total = value(work / last.table, tables) + 1 if last else seed
                step, done = FinishedStep(f"step_{number}_{work.name}", []), done + 1
                pq.write_table(pa.table({"total": [total]}), data := pa.BufferOutputStream())
                (work / step.table / "part").write(data.getvalue().to_pybytes())
                tables[step.table] = manifest.record(work / step.table, rows=1)
                journal.record(step, tables[step.table])
            if last:
                journal.forget({last.table})
                (work / last.table).delete()
            last = step
        for name, text in result(value(work / last.table, tables) - 2).items():
            if name != "_SUCCESS":
                (destination.draft / name).write(text.encode())
        assert_whole(destination.draft)
        destination.commit()
    return done


def assert_whole(draft):
    """As a real run reads its tables back."""
    for name in ("left/part-0.parquet", "right/part-0.parquet", "summary.json"):
        (draft / name).read()


def value(table, manifests):
    manifest.check(table, manifests[table.name])
    return pq.read_table(pa.BufferReader((table / "part").read()))["total"][0].as_py()


def result(seed):
    summary = json.dumps({"format_version": 1, "pivot_cost": seed})
    return {
        "left/part-0.parquet": f"l{seed}",
        "right/part-0.parquet": f"r{seed}",
        "summary.json": summary,
        "_SUCCESS": "",
    }


def contents(out):
    files = (path for path in out.rglob("*") if path.is_file() and ".bcc-work" not in path.parts)
    return {str(path.relative_to(out)): path.read_text() for path in files}


def each_point(tmp_path, kind, fault, has_old=True):
    """An output with an old result and a checkpoint, and a disk that misbehaves at one point."""
    start, live = tmp_path / "start", tmp_path / "live"
    (start / "out" if kind == "mount point" else start).mkdir(parents=True)
    if has_old:
        job(start / "out", Disk(kind), seed=10)
    with suppress(Killed):
        job(start / "out", Disk(kind), seed=20, steps=1)
    for at in count(1):
        shutil.rmtree(live, ignore_errors=True)
        shutil.copytree(start, live)
        yield live / "out", (disk := Disk(kind, at, fault))
        if disk.count < at:
            assert at > 60
            return


@KINDS
@pytest.mark.parametrize("has_old", [False, True], ids=["first", "again"])
@pytest.mark.parametrize("fault", [fail, kill])
@pytest.mark.slow
def test_the_output_is_old_or_new_and_the_next_run_succeeds(tmp_path, kind, fault, has_old):
    either = [result(10) if has_old else {}, result(20)]
    for out, disk in each_point(tmp_path, kind, fault, has_old):
        with suppress(OSError, InputError, Killed):
            job(out, disk, seed=20)
            assert contents(out) == result(20)
        lease._ours.clear()  # The process has ended.
        if contents(out) not in either:  # Without an atomic exchange, the next claim mends it.
            assert (kind != "disk", fault, "_SUCCESS" in contents(out)) == (True, kill, False)
            with Destination(FaultyPath(out, Disk(kind)), None, overwrite=True).claimed():
                assert contents(out) == either[0]
        was_committed = contents(out) == result(20)
        done = job(out, Disk(kind), seed=20)
        assert done < 3 or was_committed, "an intact checkpoint was lost"
        assert contents(out) == result(20) and not list(out.parent.rglob("*.bcc-work"))


@KINDS
@pytest.mark.parametrize("successor_ends", [False, True], ids=["working", "done"])
@pytest.mark.slow
def test_a_run_that_stood_still_cannot_harm_its_successor(tmp_path, kind, successor_ends):
    def take_over(disk):
        if not disk.is_busy:
            with suppress(Killed):
                job(out, Disk(kind), seed=30, steps=3 if successor_ends else 2)
            disk.theirs = contents(out), sorted(out.parent.rglob("step_1_*/part"))

    for out, disk in each_point(tmp_path, kind, take_over):
        disk.theirs = None
        with suppress(OSError, InputError):
            job(out, disk, seed=20)
            assert contents(out) in (result(20), result(30))
            continue
        assert contents(out) == disk.theirs[0] and "_SUCCESS" in disk.theirs[0]
        assert all(path.exists() for path in disk.theirs[1])


def test_a_second_run_is_refused_while_the_first_lives(tmp_path, monkeypatch):
    monkeypatch.setattr(lease, "PATIENCE_SECONDS", 30)
    monkeypatch.setattr(lease, "_BEAT_SECONDS", 0.05)
    first = Destination(FaultyPath(tmp_path / "out", Disk("disk")), None, overwrite=False)
    with first.claimed(), pytest.raises(InputError, match="another run"):
        job(tmp_path / "out", Disk("disk"), seed=1)
    assert not list(tmp_path.iterdir())


def test_a_mounts_cache_does_not_make_a_live_run_look_dead(tmp_path, monkeypatch):
    (other := tmp_path / "out.bcc-work" / "lease" / "elsewhere-1-a").parent.mkdir(parents=True)
    other.write_text("held 1")
    now = [0]

    def sleep(seconds):
        now[0] += seconds
        other.write_text("held 61" if now[0] > 120 else "held 1")

    monkeypatch.setattr(lease, "PATIENCE_SECONDS", 30)
    monkeypatch.setattr(lease, "time", SimpleNamespace(monotonic=lambda: now[0], sleep=sleep))
    with pytest.raises(InputError, match="another run"):
        job(tmp_path / "out", Disk("disk"), seed=1)


def test_a_checkpoint_of_other_code_is_not_resumed(tmp_path, monkeypatch):
    with suppress(Killed):
        job(tmp_path / "out", Disk("disk"), seed=1, steps=2)
    monkeypatch.setattr(checkpoint, "code_digest", lambda: "other")
    assert job(tmp_path / "out", Disk("disk"), seed=1) == 3


@KINDS
def test_a_heartbeat_that_lands_late_does_not_bring_the_lease_back(tmp_path, kind):
    job(out := tmp_path / "out", Disk(kind), seed=10)
    stale = Destination(FaultyPath(out, Disk(kind)), None, overwrite=True)
    with pytest.raises(OSError, match="took over"), stale.claimed():
        heartbeat = stale._lease._file
        job(out, Disk(kind), seed=30)
        heartbeat.write(b"held 1")
        for name, text in result(20).items():
            (stale.draft / name).write(text.encode())
        stale.commit()
    assert contents(out) == result(30)


@KINDS
def test_a_reader_removes_what_a_kill_after_the_commit_left(tmp_path, kind):
    """The replaced result may hold erased ids. Before the commit, the checkpoint must stay."""
    for out, disk in each_point(tmp_path, kind, kill):
        with suppress(OSError, InputError, Killed):
            job(out, disk, seed=20)
        lease._ours.clear()
        before = contents(out)
        Destination(FaultyPath(out, Disk(kind)), None, overwrite=False).tidy()
        assert contents(out) == before
        if before == result(20):
            assert not [*out.parent.rglob("*.bcc-work/**/part*")]
        else:
            assert job(out, Disk(kind), seed=20) < 3


@pytest.mark.parametrize("second", [None, "other"])
def test_the_checkpoint_in_an_earlier_runs_work_folder_goes(tmp_path, second):
    out = LocalPath(str(tmp_path / "out"))
    with suppress(Killed), (first := Destination(out, out.sibling("work"), True)).claimed():
        (first.work / "journal" / "1").write(b"secret")
        raise Killed
    assert [*tmp_path.rglob("journal")]
    with Destination(out, second and out.sibling(second), True).claimed():
        assert not [*tmp_path.rglob("journal")]
    assert not [path for path in tmp_path.rglob("*") if path.name not in ("work", "other")]
