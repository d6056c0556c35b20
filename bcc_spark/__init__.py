"""Correlation clustering on Apache Spark. Only the names below are public."""

from bcc_spark.api.asking import questions
from bcc_spark.api.cleaning import clean
from bcc_spark.api.clustering import cluster, cluster_local, load, load_local
from bcc_spark.api.judging import evaluate, tune
from bcc_spark.api.updating import update
from bcc_spark.both_sides.result import CleanResult
from bcc_spark.core.errors import InputError
from bcc_spark.core.summary import Evaluation, Summary
from bcc_spark.core.version import __version__ as __version__
from bcc_spark.result.result import LocalResult, Result

__all__ = [
    "CleanResult",
    "Evaluation",
    "InputError",
    "LocalResult",
    "Result",
    "Summary",
    "clean",
    "cluster",
    "cluster_local",
    "evaluate",
    "load",
    "load_local",
    "questions",
    "tune",
    "update",
]
