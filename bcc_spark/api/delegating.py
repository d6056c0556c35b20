"""``cluster --ask``: a model answers the questions, and the run learns from those answers."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from tempfile import TemporaryDirectory
from typing import Any, cast

from bcc_spark.api.arguments import job_of, plain
from bcc_spark.api.signatures import Given
from bcc_spark.core.errors import InputError
from bcc_spark.core.job import Job
from bcc_spark.engine_protocol import Engine
from bcc_spark.engines.choice import on_engine, run_task
from bcc_spark.engines.local.engine import Local
from bcc_spark.engines.storing import check_destination
from bcc_spark.io.files.local import LocalPath, is_local
from bcc_spark.io.reading.source import is_table
from bcc_spark.result.result import LocalResult, Result
from bcc_spark.review.delegating import answer_in_file, check_meaning, lacking_answers
from bcc_spark.review.learning import Asker
from bcc_spark.review.quiz import clear_erased
from bcc_spark.review.sheet import Sheet


def _cluster(given: Given, **more: Any) -> Result | LocalResult:
    job = job_of(given, **more)
    return on_engine(job, lambda calls: calls.cluster(job))


@contextmanager
def _file_of_answers(job: Job) -> Iterator[str]:
    """Choose where the answers are kept, so that a second run asks nothing again."""
    learn, output = job.inputs.learn, job.destination
    if isinstance(learn, str):
        yield learn
    elif learn is not None:
        raise InputError("with ask, learn names the file that keeps the answers; give a path")
    elif output is None:
        with TemporaryDirectory() as folder:
            yield os.path.join(folder, "answers.csv")
    elif is_local(output) and not is_table(output):
        yield f"{LocalPath(output).resolved()}.answers.csv"
    else:
        raise InputError("--ask keeps its answers in a file on this machine; name one with --learn")


def cluster_with_answers(given: Given) -> Result | LocalResult:
    """Have the answers given that are lacking, and cluster. An earlier model needs none."""
    if isinstance(given.get("learn"), (Result, LocalResult)):
        return _cluster(given)
    given = given | {"pairs": plain(given["pairs"])}  # A stream could be read only once.
    job = job_of(given, is_learned=True)

    def ask_and_cluster(engine: Engine, _: Job) -> Result | LocalResult:
        if engine.learned_by(job.inputs.learn):
            return _cluster(given, engine=engine.name)
        if job.destination is not None:
            check_destination(cast(Local, engine), job.destination, job.output.overwrite)
        with _file_of_answers(job) as path:
            sheet = Sheet(path)
            check_meaning(sheet, job.asking)
            matched = None
            if lacking_answers(sheet):
                asker = Asker(engine, reading)
                clear_erased(sheet, asker, ())
                answer_in_file(sheet, asker, job.asking)
                matched = asker.matched
            is_kept = bool(sheet.rows) and (job.destination or job.inputs.learn)
            learn = str(sheet.path) if is_kept else sheet.frame()
            return _cluster(given, learn=learn, matched=matched, engine=engine.name)

    reading = job_of(given, is_learned=True, learn=None, output=None)
    return run_task(reading, ask_and_cluster, job.inputs.learn, job.destination)
