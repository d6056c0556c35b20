"""Run a whole process on given Spark settings, and measure it from outside."""

import json
import math
import os
import subprocess
import tempfile
import time
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil
import pyspark

from bcc_spark.engines.spark.launch import driver_environment, local_settings


@dataclass(frozen=True)
class Measured:
    seconds: float  #: Infinite if the process was stopped at its limit.
    shuffled: int  #: Bytes.
    #: Resident bytes: of the driver's ``python`` and ``jvm``, of one ``task``, and of ``all``.
    peak: Counter[str]


def _resident(root: psutil.Process) -> Counter[str]:
    """The driver is the first process of each kind; later ones are executors and their workers."""
    used = Counter[str]()
    for process in [root, *root.children(recursive=True)]:
        with suppress(psutil.Error):
            size = process.memory_info().rss
            kind = process.name()
            used["all"] += size
            if kind.startswith("python") and "python" in used:
                used["task"] = max(used["task"], size)
            used.setdefault("jvm" if kind == "java" else kind[:6], size)
    return used


def _stop(root: psutil.Process) -> None:
    processes = [root, *root.children(recursive=True)]
    for process in processes:
        with suppress(psutil.Error):
            process.kill()
    psutil.wait_procs(processes, timeout=10)


def _shuffled(events: Path) -> int:
    total = 0
    for file in events.iterdir():
        with file.open() as lines:
            for line in lines:
                if line.startswith('{"Event":"SparkListenerTaskEnd"'):
                    metrics = json.loads(line).get("Task Metrics", {})
                    total += metrics.get("Shuffle Write Metrics", {}).get(
                        "Shuffle Bytes Written", 0
                    )
    return total


def measure(
    command: Sequence[object],
    settings: Mapping[str, str],
    stock: bool = False,
    limit: float = math.inf,
) -> Measured:
    """Every process gets the settings of the command's own local Spark, unless ``stock``."""
    with tempfile.TemporaryDirectory() as folder:
        events = Path(folder, "events")
        events.mkdir()
        logging = {
            "enabled": "true",
            "dir": events,
            "compress": "false",
            "rolling.enabled": "false",
        }
        conf = {f"spark.eventLog.{name}": value for name, value in logging.items()}
        conf |= {**({} if stock else local_settings()), **settings}
        Path(folder, "spark-defaults.conf").write_text(
            "".join(f"{k} {v}\n" for k, v in conf.items())
        )
        home = {"SPARK_CONF_DIR": folder, "SPARK_HOME": os.path.dirname(pyspark.__file__)}
        environment = os.environ | driver_environment() | home | {"SPARK_SCALA_VERSION": "2.13"}
        if stock:
            del environment["SPARK_DRIVER_MEMORY"], environment["SPARK_SUBMIT_OPTS"]
        with open(Path(folder, "log"), "w+") as log:
            began = time.perf_counter()
            peak = Counter[str]()
            process = psutil.Popen([*map(str, command)], env=environment, stdout=log, stderr=log)
            while process.poll() is None:
                if time.perf_counter() - began > limit:
                    _stop(process)
                    return Measured(math.inf, 0, peak)
                with suppress(psutil.Error):
                    peak |= _resident(process)
                    process.wait(0.25)
            seconds = time.perf_counter() - began
            if process.returncode:
                log.seek(0)
                print(log.read()[-4000:])
                raise subprocess.CalledProcessError(process.returncode, str(command))
        return Measured(seconds, _shuffled(events), peak)
