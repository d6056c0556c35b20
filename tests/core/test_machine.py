import os
import shutil
import subprocess
import sys
import tempfile
from types import SimpleNamespace

import pytest

from bcc_spark.core import cache, machine
from tests.support import ROOT


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({"cpu.max": "250000 100000"}, 3),
        ({"cpu.max": "max 100000"}, 64),
        ({"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"}, 1),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64),
    ],
)
def test_cores_follow_the_cpu_quota(monkeypatch, tmp_path, files, cores):
    (tmp_path / "cpu").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(machine, "CGROUP", tmp_path)
    monkeypatch.setattr(machine, "_quota_cores", machine._quota_cores.__wrapped__)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.delenv("NUMBA_NUM_THREADS", raising=False)
    assert machine.core_count() == cores


@pytest.mark.parametrize(
    ("folder", "inner", "imports", "use"),
    [
        (
            "solve/kernel",
            "inner = jit(lambda: {})",
            "from bcc_spark.solve.kernel.inner import inner",
            "inner()",
        ),
        (
            "solve/kernel",
            "inner = jit(lambda: {})",
            "from bcc_spark.solve.kernel import inner",
            "inner.inner()",
        ),
        ("core", "MOST = {}", "from bcc_spark.core.inner import (\n    MOST,\n)", "MOST"),
    ],
    ids=["a function", "a module", "a constant from elsewhere"],
)
@pytest.mark.slow
def test_an_edit_to_one_file_recompiles_the_kernels_that_use_it(
    tmp_path, folder, inner, imports, use
):
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "bcc_spark", tmp_path / "bcc_spark", ignore=ignored)
    header = "from bcc_spark.core.jit import jit\n"
    kernel = tmp_path / "bcc_spark" / "solve" / "kernel"
    (kernel / "outer.py").write_text(f"{header}{imports}\nouter = jit(lambda: {use})")
    for value in ("1", "22"):
        (tmp_path / "bcc_spark" / folder / "inner.py").write_text(header + inner.format(value))
        program = "from bcc_spark.solve.kernel.outer import outer; print(outer())"
        printed = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, text=True)
        assert printed.strip() == value
        assert list(tmp_path.rglob("*outer*.nbi"))


def test_a_folder_that_refuses_files_is_tried_once(tmp_path, monkeypatch):
    """On Windows, ``tempfile`` takes a refusal for a name that is taken, and tries the next."""
    tried = []

    def refuse(path, *_):
        tried.append(path)
        assert len(tried) < 5
        raise PermissionError

    monkeypatch.setattr(cache, "_own_folders", lambda: [tmp_path])
    monkeypatch.setattr(
        tempfile, "_os", SimpleNamespace(**vars(os) | {"name": "nt", "open": refuse})
    )
    monkeypatch.setattr(os, "open", refuse)
    assert cache._folder.__wrapped__() is None
