"""A real update that erases, killed at random points."""

import random
import shutil
import sys
import time

import pandas as pd
import pytest

from bcc_spark import cluster_local, load_local, update
from scripts.families import planted
from tests.integration.tools import kill, started, wait_until
from tests.support import decoded, labels

pytestmark = pytest.mark.slow
SECRET = "quillon"


@pytest.mark.parametrize(("engine", "kills"), [("local", 8), ("spark", 2)])
def test_the_result_is_old_or_new_and_the_retry_leaves_no_trace(command, tmp_path, engine, kills):
    pairs = planted(20_000).astype(str)
    pairs.loc[:5, "left"] = SECRET
    first, live, inputs = (tmp_path / name for name in ("first", "live", "inputs"))
    reviewed = pairs[::500].assign(match=False)
    options = {"repeats": "sum", "overrides": reviewed, "batch_edges": 8000}
    old = cluster_local(pairs, updatable=True, output=first / "out", **options)
    change = {"add": pairs[100:110], "erase": pd.DataFrame({"left": [SECRET]})}
    new = update(old, **change)
    out, work, flags = live / "out", live / "out.bcc-work", []
    inputs.mkdir()
    for name, rows in change.items():
        rows.to_csv(inputs / name, index=False)
        flags += [f"--{name}", inputs / name]
    words = "update", out, out, "--overwrite", *flags
    rng, seconds = random.Random(0), None

    for _ in range(kills + 1):  # The first turn is not killed. It shows how long the work takes.
        shutil.rmtree(live, ignore_errors=True)
        shutil.copytree(first, live)
        process = sys.executable, "-m", "bcc_spark", *words, "--engine", engine
        with started(inputs / "log", *process) as run:
            wait_until(work.exists, run)
            began = time.monotonic()
            if seconds is None:
                while work.exists() and run.poll() is None:
                    time.sleep(0.002)
                seconds = time.monotonic() - began
                assert run.wait() == 0
            else:  # Most land near the commit, which comes last.
                time.sleep(seconds * 1.05 * rng.random() ** 0.3)
                kill(run)
        cluster_of = labels(load_local(out))
        assert cluster_of in (labels(old), labels(new))
        assert cluster_of == labels(old) or SECRET not in decoded(live)
        command(*words, "--engine", "local")
        again = load_local(out)
        assert (labels(again), again.summary.cost) == (labels(new), new.summary.cost)
        assert SECRET not in decoded(live) and not work.exists()
