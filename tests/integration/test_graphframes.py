import shutil
import sys

import pytest

from tests.integration.tools import need, run
from tests.support import ROOT

pytestmark = pytest.mark.slow


def test_with_the_real_jars():
    """A JVM takes its jars when it starts, so these cases get a process of their own."""
    need(shutil.which("mvn"), "Maven")
    jars = run(sys.executable, "-m", "scripts.jars", cwd=ROOT).strip()
    cases = ROOT / "tests" / "integration" / "graphframes_cases.py"
    printed = run(
        sys.executable,
        "-m",
        "pytest",
        cases,
        cwd=ROOT,
        PYSPARK_SUBMIT_ARGS=f"--jars {jars} pyspark-shell",
    )
    assert "4 passed" in printed
