"""What this machine's settings say of Spark, found without starting or importing it."""

import os
import re
import shlex
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path


def _folder() -> Path:
    if folder := os.environ.get("SPARK_CONF_DIR"):
        return Path(folder)
    package = find_spec("pyspark")
    installed = Path(package.origin).parent if package and package.origin else Path()
    return Path(os.environ.get("SPARK_HOME") or installed, "conf")


def spark_defaults() -> dict[str, str]:
    """The settings in ``spark-defaults.conf``."""
    with suppress(OSError):
        text = (_folder() / "spark-defaults.conf").read_text(errors="replace")
        return dict(re.findall(r"^[ \t]*(spark\.[^\s=:]+)[ \t]*[=:]?[ \t]*(.*?)\s*$", text, re.M))
    return {}


def named_master() -> str | None:
    """The master that a new session would take, if anything names one."""
    flags = " ".join(shlex.split(os.environ.get("PYSPARK_SUBMIT_ARGS", "")))
    given = re.search(r"(?:--master[ =]|spark\.master=)(\S+)", flags)
    return given[1] if given else spark_defaults().get("spark.master") or os.environ.get("MASTER")


def is_submitted() -> bool:
    """Whether spark-submit started this process."""
    return "PYSPARK_GATEWAY_PORT" in os.environ
