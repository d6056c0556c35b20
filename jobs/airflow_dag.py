"""An Airflow 3 DAG that runs ``cluster`` or ``clean`` each night, and checks the result.

It needs the connection ``bcc_spark`` and the JSON variable ``bcc_spark``; see docs/airflow.md. It
only schedules, and ``night.py`` does the work. So Airflow needs no bcc-spark in its environment.
"""

import json
import re
from datetime import datetime, timedelta, timezone
from typing import Any

from airflow.providers.apache.spark.operators.spark_submit import SparkSubmitOperator
from airflow.sdk import DAG, Connection, Variable, get_current_context, task

NAME = "bcc_spark"
#: These keys of the variable are not for the job.
OF_THE_DAG = ("conf", "application", "storage_conn_id")


def _job_settings() -> str:
    settings = Variable.get(NAME, deserialize_json=True)
    return json.dumps({name: value for name, value in settings.items() if name not in OF_THE_DAG})


def _finished_day(run: Any, start: datetime) -> datetime:
    """Find the last whole day that a run covers.

    In Airflow 3 the logical date is the day that has just begun, unless the timetable has
    intervals. That of a run by hand follows the clock, so only its length counts.
    """
    length = (
        run.data_interval_end - run.data_interval_start if run.data_interval_end else timedelta()
    )
    end: datetime = min(start + length, max(start, run.run_after))
    return end - timedelta(days=1)


def plan() -> dict[str, Any]:
    """Fix the dates and the settings once, so that each retry resumes the same job."""
    Connection.get(NAME)  # Without it, the operator would silently submit to YARN.
    settings = Variable.get(NAME, deserialize_json=True)
    run = get_current_context()["dag_run"]
    start = run.logical_date or run.run_after
    beside = settings.get("application", __file__)
    return {
        "application": re.sub(r"[^/]*$", "night.py", beside, count=1),
        "conf": settings.get("conf", {}),
        "settings": _job_settings(),
        "date": f"{start:%Y-%m-%d}",
        "finished_day": f"{_finished_day(run, start):%Y-%m-%d}",
    }


def _submitted(task_id: str, step: str, settings: Any, retries: int) -> SparkSubmitOperator:
    return SparkSubmitOperator(
        task_id=task_id,
        conn_id=NAME,
        name="bcc-spark",
        application=planned["application"],
        application_args=[step, settings, planned["date"], planned["finished_day"]],
        conf=planned["conf"],
        durable=False,  # A retry submits again, and the job resumes from its own checkpoint.
        retries=retries,
        retry_delay=timedelta(minutes=2),
    )


with DAG(
    NAME,
    schedule="@daily",
    start_date=datetime(2026, 1, 1, tzinfo=timezone.utc),
    catchup=False,
    max_active_runs=1,
    doc_md=__doc__,
    user_defined_macros={"job_settings": _job_settings},
) as dag:
    planned = task(plan, multiple_outputs=True)()
    cluster = _submitted("cluster", "run", planned["settings"], retries=3)
    # It reads the limits anew, so that one can be raised and this task cleared.
    cluster >> _submitted("check", "check", "{{ job_settings() }}", retries=0)
