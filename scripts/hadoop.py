"""Hadoop for benchmarks and tests: a folder behind it, and real HDFS and YARN on loopback."""

import subprocess
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import pyspark

from scripts.jars import jars

_SPARK_JARS = f"{Path(pyspark.__file__).parent}/jars/*"
_PROGRAM = Path(__file__).with_name("MiniCluster.java")
_PATIENCE_SECONDS = 300


def mounted(folder: Path) -> dict[str, str]:
    """Spark's settings for ``behind_hadoop``."""
    return {"spark.hadoop.fs.viewfs.mounttable.disk.link./here": folder.as_uri()}


def behind_hadoop(path: Path) -> str:
    """A child of the mounted folder, by a name that only the JVM can open."""
    return f"viewfs://disk/here/{path.name}"


class Hadoop(NamedTuple):
    conf: Path  #: For ``HADOOP_CONF_DIR``.

    def shell(self, *arguments: object) -> str:
        """Run ``hadoop fs``."""
        java = "java", "-cp", f"{self.conf}:{_SPARK_JARS}", "org.apache.hadoop.fs.FsShell"
        return subprocess.check_output([*java, *map(str, arguments)], text=True)


@contextmanager
def mini_cluster(folder: Path, environment: Mapping[str, str] | None = None) -> Iterator[Hadoop]:
    conf = folder / "conf"
    conf.mkdir(parents=True)
    path = ":".join([*map(str, jars("minicluster")), _SPARK_JARS])
    java = "java", "-Xmx1g", "--add-opens", "java.base/java.lang=ALL-UNNAMED", "-cp", path
    with (folder / "log").open("w") as log:
        command = [*java, str(_PROGRAM), str(folder)]
        server = subprocess.Popen(command, cwd=folder, env=environment, stdout=log, stderr=log)
    try:
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while not (folder / "ready").exists():
            if server.poll() is not None or time.monotonic() > deadline:
                raise OSError(f"Hadoop did not start:\n{(folder / 'log').read_text()[-5000:]}")
            time.sleep(0.1)
        yield Hadoop(conf)
    finally:
        server.kill()
        server.wait()
