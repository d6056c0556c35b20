"""What several slow tests share, since it takes long to make."""

import shutil
import sys
from types import SimpleNamespace

import pytest

from scripts.hadoop import mini_cluster
from tests.integration.tools import environment, need, run
from tests.support import ROOT


@pytest.fixture(scope="session")
def shipped(tmp_path_factory):
    """The flags of spark-submit for the packed job."""
    return run(
        sys.executable, ROOT / "scripts" / "package.py", tmp_path_factory.mktemp("dist")
    ).split()


@pytest.fixture(scope="module")
def hadoop(tmp_path_factory):
    """HDFS and YARN. ``variables`` lead a process there, and ``shell`` is ``hadoop fs``."""
    need(shutil.which("mvn"), "Maven")
    with mini_cluster(tmp_path_factory.mktemp("hadoop"), environment()) as started:
        yield SimpleNamespace(variables={"HADOOP_CONF_DIR": started.conf}, shell=started.shell)
