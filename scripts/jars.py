"""GraphFrames' jars for the installed PySpark, through Maven. Prints them for ``--jars``."""

import subprocess
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path

FOLDER = Path(__file__).resolve().parent.parent / "build" / "jars"


def graphframes_jars() -> list[Path]:
    spark = "spark3_2.12" if version("pyspark").startswith("3.") else "spark4_2.13"
    release, jars = version("graphframes-py"), []
    for name in (f"graphframes-{spark}", f"graphframes-graphx-{spark}"):
        jars.append(FOLDER / f"{name}-{release}.jar")
        if not jars[-1].exists():
            artifact = f"-Dartifact=io.graphframes:{name}:{release}"
            command = [
                "mvn",
                "-B",
                "-q",
                "dependency:copy",
                artifact,
                f"-DoutputDirectory={FOLDER}",
            ]
            subprocess.run(command, check=True, cwd=tempfile.gettempdir(), stdout=sys.stderr)
    return jars


if __name__ == "__main__":
    print(",".join(map(str, graphframes_jars())))
