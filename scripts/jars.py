"""Fetch a set of jars through Maven, and print them for ``--jars``."""

import argparse
import subprocess
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path

FOLDER = Path(__file__).resolve().parent.parent / "build" / "jars"
#: That of the PySpark in conf/constraints.txt.
_HADOOP = "3.5.0"
#: What the slow tests need besides GraphFrames.
_SETS = {
    "minicluster": [
        f"org.apache.hadoop:hadoop-client-minicluster:{_HADOOP}",
        *(f"org.bouncycastle:{name}-jdk18on:1.82" for name in ("bcprov", "bcpkix", "bcutil")),
        "org.junit.jupiter:junit-jupiter-api:5.13.4",
    ],
    "s3a": [
        f"org.apache.hadoop:hadoop-aws:{_HADOOP}",
        "software.amazon.awssdk:bundle:2.35.4",
        "software.amazon.s3.analyticsaccelerator:analyticsaccelerator-s3:1.3.1",
    ],
    "connect3": ["org.apache.spark:spark-connect_2.12:3.5.0"],  # Spark 4 brings its own.
    "lakehouse": [  # For Spark 3.5.0, the lowest that we allow.
        "io.delta:delta-spark_2.12:3.2.0",
        "io.delta:delta-storage:3.2.0",
        "org.apache.iceberg:iceberg-spark-runtime-3.5_2.12:1.10.0",
    ],
}


def _fetch(artifact: str) -> Path:
    _, name, release = artifact.split(":")
    jar = FOLDER / f"{name}-{release}.jar"
    if not jar.exists():
        copy = ["dependency:copy", f"-Dartifact={artifact}", f"-DoutputDirectory={FOLDER}"]
        subprocess.run(
            ["mvn", "-B", "-q", "-Dstyle.color=never", *copy],
            check=True,
            cwd=tempfile.gettempdir(),
            stdout=sys.stderr,
        )
    return jar


def jars(name: str) -> list[Path]:
    if name != "graphframes":
        return list(map(_fetch, _SETS[name]))
    spark = "spark3_2.12" if version("pyspark").startswith("3.") else "spark4_2.13"
    parts = f"graphframes-{spark}", f"graphframes-graphx-{spark}"
    return [_fetch(f"io.graphframes:{part}:{version('graphframes-py')}") for part in parts]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("set", nargs="?", default="graphframes", choices=["graphframes", *_SETS])
    print(",".join(map(str, jars(parser.parse_args().set))))
