"""Real Airflow, from its own virtual environment, through the real spark-submit."""

import json
import os
import sys

from tests.integration.tools import SPARK_HOME, need, run
from tests.support import ROOT

AIRFLOW = ROOT / ".venv-airflow" / "bin"
PASSED = dict.fromkeys(("plan", "cluster", "check", "run"), "success")
#: ``dag.test()`` does not raise when a task fails, so the states are written out.
DRIVER = """
import datetime, json, sys
from airflow_dag import dag
dag.get_task("cluster").retries, dag.get_task("cluster").retry_delay = 1, datetime.timedelta(0)
run = dag.test(logical_date=datetime.datetime.fromisoformat(sys.argv[1] + "T00:00:00+00:00"))
states = {each.task_id: each.state for each in run.get_task_instances()}
open("states.json", "w").write(json.dumps(states | {"run": run.state}))
"""


PLANNER = """
import json
import airflow_dag
from airflow.models import DagRun
(run,) = DagRun.find(dag_id="bcc_spark")
airflow_dag.get_current_context = lambda: {"dag_run": run}
open("plan.json", "w").write(json.dumps(airflow_dag.plan()))
"""


class Nights:
    def __init__(self, folder, settings, **variables):
        need((AIRFLOW / "airflow").exists(), "Airflow in .venv-airflow")
        conf = {"spark.pyspark.python": sys.executable, "spark.ui.enabled": "false"}
        self._folder = folder
        self._variables = variables | {
            "AIRFLOW_HOME": folder / "airflow",
            "AIRFLOW__CORE__DAGS_FOLDER": ROOT / "jobs",
            "AIRFLOW__CORE__LOAD_EXAMPLES": False,
            "AIRFLOW_CONN_BCC_SPARK": json.dumps({"conn_type": "spark", "host": "local[2]"}),
            "AIRFLOW_VAR_BCC_SPARK": json.dumps(settings | {"conf": conf}),
            "PYTHONPATH": ROOT / "jobs",
            "PATH": os.pathsep.join([str(SPARK_HOME / "bin"), os.environ["PATH"]]),
            "SPARK_HOME": SPARK_HOME,
        }
        run(AIRFLOW / "airflow", "db", "migrate", **self._variables)

    def plan_by_hand(self, date):
        """What ``airflow dags trigger -l`` leads to: a past date, with the interval of today."""
        run(AIRFLOW / "airflow", "dags", "reserialize", **self._variables)
        run(AIRFLOW / "airflow", "dags", "trigger", "bcc_spark", "-l", date, **self._variables)
        run(AIRFLOW / "python", "-c", PLANNER, cwd=self._folder, **self._variables)
        return json.loads((self._folder / "plan.json").read_text())

    def run(self, date):
        """The state of each task, and of the run."""
        log = run(AIRFLOW / "python", "-c", DRIVER, date, cwd=self._folder, **self._variables)
        print(log[-6000:])
        return json.loads((self._folder / "states.json").read_text())
