"""Bipartite correlation clustering on Apache Spark. Only the names below are public."""

__version__ = "0.1.0"

from bcc_spark.api import cluster, cluster_local, evaluate
from bcc_spark.errors import InputError
from bcc_spark.result import LocalResult, Result
from bcc_spark.summary import Evaluation, Summary

__all__ = [
    "Evaluation",
    "InputError",
    "LocalResult",
    "Result",
    "Summary",
    "cluster",
    "cluster_local",
    "evaluate",
]
