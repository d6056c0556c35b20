"""An Airflow 3 DAG that clusters each day's pairs and carries the cluster ids over.

It needs the connection ``bcc_spark`` and the JSON variable ``bcc_spark``; see docs/deployment.md.
It does not import the package, so Airflow can live in its own virtual environment.
"""

import hashlib
import json
import re
from datetime import datetime, timedelta, timezone
from pathlib import Path
from typing import Any

from airflow.providers.apache.spark.operators.spark_submit import SparkSubmitOperator
from airflow.sdk import DAG, Connection, ObjectStoragePath, Variable, get_current_context, task

NAME = "bcc_spark"
#: Beside the dated results: for each that passed the check, the digest of its summary.
ACCEPTED = "_accepted"
LIMITS = {"max_largest_cluster": "largest_cluster", "max_moved_share": "moved_share"}
SETTINGS = {"input", "results", "flags", "conf", "application", "storage_conn_id", *LIMITS}


def _settings() -> dict[str, Any]:
    settings: dict[str, Any] = Variable.get(NAME, deserialize_json=True)
    if unknown := sorted(settings.keys() - SETTINGS):
        raise ValueError(f"the variable {NAME} has unknown keys: {unknown}")
    if lacking := sorted({"input", "results"} - settings.keys()):
        raise ValueError(f"the variable {NAME} lacks the keys {lacking}")
    return settings


def _results(settings: dict[str, Any]) -> Any:
    return ObjectStoragePath(settings["results"], conn_id=settings.get("storage_conn_id"))


def _summary(result: Any) -> bytes | None:
    is_whole = (result / "_SUCCESS").exists() and (result / "summary.json").exists()
    return (result / "summary.json").read_bytes() if is_whole else None


def _last_good(results: Any, before: str) -> str | None:
    marks = list((results / ACCEPTED).iterdir()) if (results / ACCEPTED).exists() else []
    for mark in sorted(marks, key=lambda mark: str(mark.name), reverse=True):
        if re.fullmatch(r"\d{4}-\d\d-\d\d", mark.name) and mark.name < before:
            summary = _summary(results / mark.name)
            if summary and hashlib.sha256(summary).hexdigest() == mark.read_text():
                return str(mark.name)
    return None


def plan() -> dict[str, Any]:
    """Fixes the command once, so that each retry resumes the same job."""
    Connection.get(NAME)  # Without it, the operator would silently submit to YARN.
    settings, run = _settings(), get_current_context()["dag_run"]
    date, root = f"{run.logical_date or run.run_after:%Y-%m-%d}", settings["results"].rstrip("/")
    arguments = [settings["input"].replace("{date}", date), f"{root}/{date}", "--overwrite"]
    if previous := _last_good(_results(settings), date):
        arguments += ["--previous", f"{root}/{previous}"]
    return {
        "date": date,
        "application": settings.get("application", str(Path(__file__).with_name("cluster.py"))),
        "arguments": [*arguments, *map(str, settings.get("flags", []))],
        "conf": settings.get("conf", {}),
    }


def check(date: str) -> None:
    """Only a result that passes becomes a later run's ``--previous``."""
    settings = _settings()
    results = _results(settings)
    (mark := results / ACCEPTED / date).unlink(missing_ok=True)
    if (text := _summary(results / date)) is None:
        raise FileNotFoundError(f"{results / date} holds no finished result")
    summary = json.loads(text)
    if broken := [
        f"{figure} is {summary[figure]}, above the limit of {settings[limit]}"
        for limit, figure in LIMITS.items()
        if settings.get(limit) is not None and (summary[figure] or 0) > settings[limit]
    ]:
        raise ValueError("; ".join(broken))
    mark.parent.mkdir(parents=True, exist_ok=True)
    mark.write_text(hashlib.sha256(text).hexdigest())


with DAG(
    NAME,
    schedule="@daily",
    start_date=datetime(2026, 1, 1, tzinfo=timezone.utc),
    catchup=False,
    max_active_runs=1,
    doc_md=__doc__,
) as dag:
    planned = task(plan, multiple_outputs=True)()
    cluster = SparkSubmitOperator(
        task_id="cluster",
        conn_id=NAME,
        name="bcc-spark",
        application=planned["application"],
        application_args=planned["arguments"],
        conf=planned["conf"],
        durable=False,  # A retry submits again, and the job resumes from its own checkpoint.
        retries=3,
        retry_delay=timedelta(minutes=2),
    )
    cluster >> task(check)(planned["date"])
