"""What this machine's settings say of Spark, found without starting or importing it."""

import os
import re
import shlex
import sys
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from xml.etree import ElementTree


def _folder() -> Path:
    if folder := os.environ.get("SPARK_CONF_DIR"):
        return Path(folder)
    package = find_spec("pyspark")
    installed = Path(package.origin).parent if package and package.origin else Path()
    return Path(os.environ.get("SPARK_HOME") or installed, "conf")


def spark_defaults() -> dict[str, str]:
    """Return the settings in ``spark-defaults.conf``."""
    with suppress(OSError):
        text = (_folder() / "spark-defaults.conf").read_text(errors="replace")
        return dict(re.findall(r"^[ \t]*(spark\.[^\s=:]+)[ \t]*[=:]?[ \t]*(.*?)\s*$", text, re.M))
    return {}


def named_master() -> str | None:
    """Return the master that a new session would take, if anything names one."""
    flags = " ".join(shlex.split(os.environ.get("PYSPARK_SUBMIT_ARGS", "")))
    given = re.search(r"(?:--master[ =]|spark\.master=)(\S+)", flags)
    return given[1] if given else spark_defaults().get("spark.master") or os.environ.get("MASTER")


def is_submitted() -> bool:
    """Tell whether spark-submit started this process."""
    return "PYSPARK_GATEWAY_PORT" in os.environ


def is_graph(table: object) -> bool:
    """Tell whether it is a GraphFrame."""
    return any(kind.__name__.startswith("GraphFrame") for kind in type(table).__mro__)


def is_sparks(table: Any) -> bool:
    """Tell whether it is a DataFrame of Spark, or a GraphFrame."""
    kinds = type(table).__mro__
    return is_graph(table) or any(kind.__module__.startswith("pyspark.") for kind in kinds)


def running_session() -> Any:
    """Give the active Spark session, if there is one."""
    sql = sys.modules.get("pyspark.sql")
    return sql and sql.SparkSession.getActiveSession()


def _default_file_system() -> str | None:
    """Return where Hadoop looks for a path without a scheme, if that is set."""
    if spark := running_session():
        return str(spark._jsparkSession.sessionState().newHadoopConf().get("fs.defaultFS"))
    if named := spark_defaults().get("spark.hadoop.fs.defaultFS"):
        return named
    folders = [_folder(), *map(os.environ.get, ("HADOOP_CONF_DIR", "YARN_CONF_DIR"))]
    with suppress(OSError):
        script = (_folder() / "spark-env.sh").read_text(errors="replace")
        folders += re.findall(r"^[^#\n]*_CONF_DIR=[\"']?(?:\$\{\w+:-)?([^\s\"'}]+)", script, re.M)
    for folder in filter(None, folders):
        with suppress(OSError, ElementTree.ParseError):
            for setting in ElementTree.parse(Path(folder, "core-site.xml")).iter("property"):
                if setting.findtext("name", "").strip() in ("fs.defaultFS", "fs.default.name"):
                    return setting.findtext("value", "").strip()
    return None


def names_a_spark() -> str | None:
    """Say why a job here is meant for Spark, or a path may not be this machine's; else None."""
    if is_submitted():
        return "spark-submit started this job"
    spark = running_session()
    if "SPARK_REMOTE" in os.environ or "connect" in type(spark).__module__:
        return "Spark Connect is in use"
    if spark and not spark.sparkContext.master.startswith("local"):
        return f"a session on {spark.sparkContext.master} is running"
    if master := named_master():
        return f"Spark's settings name the master {master}"
    default = _default_file_system() or "file:"
    if not default.startswith("file:"):
        return f"Hadoop's default file system is {default}"
    return None


def has_catalog() -> bool:
    """Tell whether Spark may know tables.

    A new session has none, unless its settings lead to a catalog.
    """
    names = ("spark.sql.catalog", "spark.sql.defaultCatalog")
    return bool(running_session()) or any(name.startswith(names) for name in spark_defaults())
