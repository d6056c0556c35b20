"""Correlation clustering on Apache Spark. Only the names below are public."""

from bcc_spark.api import cluster, cluster_local, evaluate, load, tune
from bcc_spark.errors import InputError
from bcc_spark.result import LocalResult, Result
from bcc_spark.summary import Evaluation, Summary
from bcc_spark.version import __version__ as __version__

__all__ = [
    "Evaluation",
    "InputError",
    "LocalResult",
    "Result",
    "Summary",
    "cluster",
    "cluster_local",
    "evaluate",
    "load",
    "tune",
]
