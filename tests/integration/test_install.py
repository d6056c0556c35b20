import json
import os
import re
import shutil
import signal
import site
import subprocess
import sys
from http.client import HTTPConnection
from urllib.parse import urlsplit

import pandas as pd
import pytest

from bcc_spark import cluster_local
from tests.integration.tools import JOB, SUBMIT, environment, run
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


def test_the_readmes_first_command_and_the_one_that_it_prints(tmp_path):
    for name in ("examples", "scripts", "pyproject.toml", ".venv"):
        (tmp_path / name).symlink_to(ROOT / name)
    first = re.search(r"^ +(scripts/run .*)", (ROOT / "README.md").read_text(), re.M)[1]
    bare = {"cwd": tmp_path, "env": environment() | {"PATH": os.defpath}, "text": True}
    with subprocess.Popen(
        first.split(),
        stdout=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        **bare,
    ) as review:
        try:
            address = urlsplit(review.stdout.readline().split()[1])
            (page := HTTPConnection(address.netloc)).request("GET", f"/state?{address.query}")
            assert json.load(page.getresponse())["state"]["question"]["fields"]
        finally:
            review.send_signal(signal.SIGINT)
        printed = review.stdout.read().splitlines()[-1]
    subprocess.run(printed, shell=True, check=True, **bare)
    assert len(stored(tmp_path / "out").records) == 357
