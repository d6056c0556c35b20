"""What several slow tests share, since it takes long to make."""

import sys
from types import SimpleNamespace

import pytest

from tests.integration.tools import SPARK_HOME, jars, run, started, wait_until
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
    folder = tmp_path_factory.mktemp("hadoop")
    (conf := folder / "conf").mkdir()
    path = ":".join([*jars("minicluster"), f"{SPARK_HOME}/jars/*"])
    java = "java", "-Xmx1g", "--add-opens", "java.base/java.lang=ALL-UNNAMED", "-cp", path
    program = ROOT / "tests" / "integration" / "MiniCluster.java"

    def shell(*arguments):
        libraries = f"{conf}:{SPARK_HOME}/jars/*"
        return run("java", "-cp", libraries, "org.apache.hadoop.fs.FsShell", *arguments)

    with started(folder / "log", *java, program, folder) as process:
        wait_until((folder / "ready").exists, process, 300)
        yield SimpleNamespace(folder=folder, variables={"HADOOP_CONF_DIR": conf}, shell=shell)
