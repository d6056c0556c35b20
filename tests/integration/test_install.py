import shutil
import site
import sys

import pandas as pd
import pytest

from bcc_spark import cluster_local
from tests.integration.tools import JOB, SUBMIT, run
from tests.support import DATA, ROOT, SOUTHERN_WOMEN, labels, stored

pytestmark = pytest.mark.slow
LASTFM = DATA / "lastfm-2k" / "user_artists.dat"
SOURCE, SEPARATOR = (LASTFM, "\t") if LASTFM.exists() else (SOUTHERN_WOMEN, ",")


def assert_clusters(tmp_path, *program, **variables):
    run(*program, SOURCE, "out", "--left", 1, "--right", 2, cwd=tmp_path, **variables)
    pairs = pd.read_csv(SOURCE, sep=SEPARATOR, dtype=str).iloc[:, :2]
    assert labels(stored(tmp_path / "out")) == labels(cluster_local(pairs))


@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_installed_outside_the_checkout(tmp_path, origin):
    run(sys.executable, "-m", "venv", "--without-pip", venv := tmp_path / "venv")
    requirement = f"git+{ROOT.resolve().as_uri()}"
    if origin == "wheel":
        run(sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", tmp_path, ROOT)
        (requirement,) = tmp_path.glob("*.whl")
    python = venv / "bin" / "python"
    run(sys.executable, "-m", "pip", "--python", python, "install", "--no-deps", requirement)
    # The dependencies are borrowed. A path added so does not bring the editable install along.
    (packages,) = venv.glob("lib/*/site-packages")
    (packages / "dependencies.pth").write_text("\n".join(site.getsitepackages()))
    assert str(venv) in run(
        python, "-c", "import bcc_spark; print(bcc_spark.__file__)", cwd=tmp_path
    )
    assert (packages / "bcc_spark" / "report" / "page.css").exists()
    assert_clusters(tmp_path, venv / "bin" / "bcc-spark", "cluster")


def test_spark_submit(tmp_path):
    assert_clusters(
        tmp_path, SUBMIT, "--conf", "spark.ui.enabled=false", shutil.copy(JOB, tmp_path)
    )
