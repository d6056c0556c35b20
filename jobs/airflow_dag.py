"""An Airflow 3 DAG that clusters each day's rows or pairs and carries the cluster ids over.

It needs the connection ``bcc_spark`` and the JSON variable ``bcc_spark``; see docs/deployment.md.
It does not import the package, so Airflow can live in its own virtual environment.
"""

import hashlib
import json
import os
import re
import subprocess
import tempfile
from datetime import datetime, timedelta, timezone
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from airflow.providers.apache.spark.operators.spark_submit import SparkSubmitOperator
from airflow.sdk import DAG, Connection, ObjectStoragePath, Variable, get_current_context, task

NAME = "bcc_spark"
#: Beside the dated results: for each that passed the check, the digest of its summary.
ACCEPTED = "_accepted"
LIMITS = {"max_largest_cluster": "largest_cluster", "max_moved_share": "moved_share"}
SETTINGS = {"input", "results", "flags", "conf", "application", "storage_conn_id", *LIMITS}
SETTINGS |= {"add", "update_flags", "whole_every_days"}
#: Airflow cannot read these. A path without a scheme is wherever Hadoop's configuration says.
HADOOP_SCHEMES = ("", "hdfs", "viewfs", "webhdfs", "swebhdfs")
#: Hadoop's shell insists on this file. Where there is no other, spark-defaults.conf has the say.
CORE_SITE = """<configuration>
<property><name>fs.defaultFS</name><value>${spark.hadoop.fs.defaultFS}</value></property>
<property><name>spark.hadoop.fs.defaultFS</name><value>file:///</value></property>
</configuration>"""


def _settings() -> dict[str, Any]:
    settings: dict[str, Any] = Variable.get(NAME, deserialize_json=True)
    if unknown := sorted(settings.keys() - SETTINGS):
        raise ValueError(f"the variable {NAME} has unknown keys: {unknown}")
    if lacking := sorted({"input", "results"} - settings.keys()):
        raise ValueError(f"the variable {NAME} lacks the keys {lacking}")
    days = settings.get("whole_every_days", 1)
    if type(days) is not int or days < 1:
        raise ValueError(f"whole_every_days must be a whole number from 1, not {days!r}")
    if "add" in settings and not re.search("{(date|finished_day)}", settings["add"]):
        raise ValueError("add must have {date} or {finished_day}, or a day would count twice")
    if "add" in settings and any(str(f).startswith("--against") for f in settings.get("flags", [])):
        raise ValueError("add takes the rows of one table; with --against, leave it out")
    return settings


class _AirflowFolder:
    """The results, through Airflow's object storage."""

    def __init__(self, settings: dict[str, Any]) -> None:
        self._root = ObjectStoragePath(settings["results"], conn_id=settings.get("storage_conn_id"))

    def read(self, *names: str) -> bytes | None:
        """Read files one after another, or return None unless all exist."""
        paths = [self._root / name for name in names]
        are_there = all(path.exists() for path in paths)
        return b"".join(path.read_bytes() for path in paths) if are_there else None

    def marks(self) -> list[str]:
        folder = self._root / ACCEPTED
        return [mark.name for mark in folder.iterdir()] if folder.exists() else []

    def mark(self, date: str, digest: str) -> None:
        (self._root / ACCEPTED).mkdir(parents=True, exist_ok=True)
        (self._root / ACCEPTED / date).write_text(digest)

    def unmark(self, date: str) -> None:
        (self._root / ACCEPTED / date).unlink(missing_ok=True)


class _HadoopFolder:
    """The results, through the file shell that comes with Spark, so a path means what it does
    there.
    """

    def __init__(self, settings: dict[str, Any]) -> None:
        self._root = settings["results"].rstrip("/")
        submit = Connection.get(NAME).extra_dejson.get("spark-binary", "spark-submit")
        self._command = [submit, "--master", "local", "--deploy-mode", "client"]
        self._command += ["--class", "org.apache.hadoop.fs.FsShell", "spark-internal"]
        for name, value in settings.get("conf", {}).items():
            if name.startswith("spark.hadoop."):
                self._command += ["-D", f"{name.removeprefix('spark.hadoop.')}={value}"]

    def _shell(self, *arguments: str, given: bytes = b"") -> bytes | None:
        """Run a command of the shell, and return its output, or None if a path does not exist."""
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "core-site.xml").write_text(CORE_SITE)
            searched_last = filter(None, [os.environ.get("SPARK_DIST_CLASSPATH"), folder])
            variables = os.environ | {"SPARK_DIST_CLASSPATH": os.pathsep.join(searched_last)}
            command = [*self._command, *arguments]
            ended = subprocess.run(command, input=given, capture_output=True, env=variables)
        if ended.returncode and b"': No such file or directory" not in ended.stderr:
            raise OSError(f"cannot use {self._root}: {ended.stderr.decode(errors='replace')}")
        return None if ended.returncode else ended.stdout

    def read(self, *names: str) -> bytes | None:
        return self._shell("-cat", *(f"{self._root}/{name}" for name in names))

    def marks(self) -> list[str]:
        listed = self._shell("-ls", "-C", f"{self._root}/{ACCEPTED}") or b""
        return [line.rpartition("/")[2] for line in listed.decode().splitlines()]

    def mark(self, date: str, digest: str) -> None:
        folder = f"{self._root}/{ACCEPTED}"
        put = partial(self._shell, "-put", "-f", "-", f"{folder}/{date}", given=digest.encode())
        if put() is None:  # Each call starts a JVM, so the folder is made only when it lacks.
            self._shell("-mkdir", "-p", folder)
            put()

    def unmark(self, date: str) -> None:
        self._shell("-rm", "-f", "-skipTrash", f"{self._root}/{ACCEPTED}/{date}")


def _results(settings: dict[str, Any]) -> _AirflowFolder | _HadoopFolder:
    is_hadoops = urlsplit(settings["results"]).scheme in HADOOP_SCHEMES
    return (_HadoopFolder if is_hadoops else _AirflowFolder)(settings)


def _summary(results: _AirflowFolder | _HadoopFolder, date: str) -> bytes | None:
    """Read the summary of a date, if its result is finished."""
    return results.read(f"{date}/_SUCCESS", f"{date}/summary.json")


def _is_empty(summary: dict[str, Any]) -> bool:
    """Tell whether a run had no input. Raw rows may well have no pairs."""
    return not (summary["nodes"] if summary.get("matching") else summary["input"]["rows"])


def _faults(summary: dict[str, Any], settings: dict[str, Any]) -> list[str]:
    """List the limits that a result breaks."""
    if _is_empty(summary):
        return ["the input was empty; as --previous, this result would end every cluster id"]
    return [
        f"{figure} is {summary[figure]}, above the limit of {settings[limit]}"
        for limit, figure in LIMITS.items()
        if settings.get(limit) is not None and (summary[figure] or 0) > settings[limit]
    ]


def _last_good(results: _AirflowFolder | _HadoopFolder, before: str) -> tuple[str, bool] | None:
    """Find the last accepted result before a date: its date, and whether it is updatable."""
    for date in sorted(results.marks(), reverse=True):
        if re.fullmatch(r"\d{4}-\d\d-\d\d", date) and date < before:
            text = _summary(results, date)
            mark = results.read(f"{ACCEPTED}/{date}")
            is_marked = text and hashlib.sha256(text).hexdigest().encode() == mark
            if text and is_marked and not _is_empty(json.loads(text)):
                return date, bool(json.loads(text).get("kept"))
    return None


def _dated(path: str, start: datetime, finished: datetime) -> str:
    return path.replace("{date}", f"{start:%Y-%m-%d}").replace(
        "{finished_day}", f"{finished:%Y-%m-%d}"
    )


def _update(settings: dict[str, Any], since: str, start: datetime, finished: datetime) -> list[str]:
    """Make the flags that add each day after the last good result.

    So a missed day is made up, and none counts twice.
    """
    last = datetime.fromisoformat(since).toordinal()
    today = start.toordinal()
    flags = []
    for ago in map(timedelta, reversed(range(today - last))):
        flags += ["--add", _dated(settings["add"], start - ago, finished - ago)]
    period = settings.get("whole_every_days", 30)
    if today // period > last // period:
        flags.append("--whole")
    return [*flags, *map(str, settings.get("update_flags", []))]


def _finished_day(run: Any, start: datetime) -> datetime:
    """The last whole day that a run covers.

    In Airflow 3 the logical date is the day that has just begun, unless the timetable has
    intervals. That of a run by hand follows the clock, so only its length counts.
    """
    length = (
        run.data_interval_end - run.data_interval_start if run.data_interval_end else timedelta()
    )
    end: datetime = min(start + length, max(start, run.run_after))
    return end - timedelta(days=1)


def plan() -> dict[str, Any]:
    """Fix the command once, so that each retry resumes the same job."""
    Connection.get(NAME)  # Without it, the operator would silently submit to YARN.
    settings = _settings()
    run = get_current_context()["dag_run"]
    start = run.logical_date or run.run_after
    root = settings["results"].rstrip("/")
    date = f"{start:%Y-%m-%d}"
    finished = _finished_day(run, start)
    application = settings.get("application", str(Path(__file__).with_name("cluster.py")))
    previous, is_updatable = _last_good(_results(settings), date) or ("", False)
    if "add" in settings and is_updatable:
        application = re.sub(r"[^/]*$", "update.py", application, count=1)
        source = f"{root}/{previous}"
        flags = _update(settings, previous, start, finished)
    else:
        source = _dated(settings["input"], start, finished)
        flags = ["--previous", f"{root}/{previous}"] if previous else []
        if "add" in settings:
            flags.append("--updatable")
        flags += map(str, settings.get("flags", []))
    return {
        "date": date,
        "application": application,
        "arguments": [source, f"{root}/{date}", "--overwrite", *flags],
        "conf": settings.get("conf", {}),
    }


def check(date: str) -> None:
    """Accept a result if it passes the limits.

    Only then does it become a later run's ``--previous``.
    """
    settings = _settings()
    results = _results(settings)
    text = _summary(results, date)
    if text is None:
        raise FileNotFoundError(f"{settings['results']} holds no finished result for {date}")
    if faults := _faults(json.loads(text), settings):
        results.unmark(date)
        raise ValueError("; ".join(faults))
    results.mark(date, hashlib.sha256(text).hexdigest())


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
