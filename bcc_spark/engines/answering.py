"""``--ask`` before a run: a model answers the questions, and the job learns from those answers."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from tempfile import TemporaryDirectory
from typing import Any

from bcc_spark.core.errors import InputError
from bcc_spark.core.job import Job
from bcc_spark.engine_protocol import Engine
from bcc_spark.io.files.local import LocalPath, is_local
from bcc_spark.io.reading.source import is_table


@contextmanager
def _file_of_answers(learn: Any, output: str | None) -> Iterator[str]:
    """Choose where the answers are kept, so that a second run asks nothing again."""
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


@contextmanager
def answered(engine: Engine, job: Job, output: str | None) -> Iterator[Job]:
    """Have the answers given that are lacking, and yield the job that learns from them.

    Unless the job names their file, that lies beside ``output``. An earlier model needs none.
    """
    # Other jobs start without these.
    from bcc_spark.review.delegating import answer_in_file, check_meaning, lacking_answers
    from bcc_spark.review.learning import Asker
    from bcc_spark.review.quiz import clear_erased
    from bcc_spark.review.sheet import Sheet

    learn = job.inputs.learn
    if isinstance(learn, dict) or engine.learned_by(learn):
        yield job
        return
    with _file_of_answers(learn, output) as path:
        sheet = Sheet(path)
        check_meaning(sheet, job.asking)
        matched = None
        if lacking_answers(sheet):
            reading = replace(job, inputs=replace(job.inputs, learn=None), destination=None)
            asker = Asker(engine, reading)
            clear_erased(sheet, asker, ())
            answer_in_file(sheet, asker, job.asking)
            matched = asker.matched
        answers = str(sheet.path) if sheet.rows and (output or learn) else sheet.frame()
        yield replace(job, inputs=replace(job.inputs, learn=answers), matched=matched)
