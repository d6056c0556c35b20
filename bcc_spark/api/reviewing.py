"""``bcc-spark review``: the questions on a page, what its Finish does, and the result's page."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

from bcc_spark.api.arguments import job_of
from bcc_spark.api.asking import Filled, Subject, prepare, with_quiz
from bcc_spark.api.browsing import StoredAt
from bcc_spark.api.updating import update
from bcc_spark.browse.routes import result_page
from bcc_spark.browse.workplace import Workplace
from bcc_spark.core.errors import InputError, printable
from bcc_spark.core.job import Job
from bcc_spark.core.purposes import Purpose
from bcc_spark.engine_protocol import Engine
from bcc_spark.engines.choice import on_engine, run_task
from bcc_spark.engines.local.engine import Local
from bcc_spark.engines.storing import check_destination
from bcc_spark.judge.evaluation.of_result import audited
from bcc_spark.problem.columns import SIDES, UNSURE
from bcc_spark.problem.records import Records
from bcc_spark.review.delegating import answer_in_file
from bcc_spark.review.learning import Asker
from bcc_spark.review.of_result import Doubts
from bcc_spark.review.routes import question_page
from bcc_spark.review.server import serve
from bcc_spark.review.session import Ending, Finished, Session
from bcc_spark.review.sheet import Sheet
from bcc_spark.run.kept import facts_of, is_same_result
from bcc_spark.run.memory.memory import DENIED


def _table_names(subject: Subject) -> list[str]:
    """Name the two sides: by the files of their records where those are known, or by their id
    columns.
    """
    problem, job = subject.quiz.describer.problem, subject.job
    if problem.options.one_table:
        return []
    given = [job.inputs.left_records, job.inputs.right_records]
    plain = [problem.pairs.names[side] for side in SIDES]
    if problem.options.is_matching:
        given = given if subject.result else [job.pairs, job.inputs.against]
        plain = ["first table", "second table"]
    if not all(isinstance(table, str) for table in given):
        return plain
    short = [os.path.basename(table.rstrip("/")) for table in given]
    return short if short[0] != short[1] else given


def _is_own_result(engine: Local, job: Job, output: str, sheet: Sheet, is_result: bool) -> bool:
    """Tell whether an earlier Finish of this very review made the output, and nothing changed
    it.
    """
    if not engine.is_result(output):
        return False
    summary = engine.stored(output).summary
    if summary.options.get("overrides") != str(sheet.path):
        return False
    if is_result:
        return summary.update is not None
    if job.options.sources:
        return summary.changes is None and summary.options.get("sources") == job.options.sources
    source = engine.source(job.pairs, job.form.format).path
    return summary.changes is None and summary.input["path"] == source


def _check_output(engine: Local, job: Job, output: str, sheet: Sheet, is_result: bool) -> bool:
    """Refuse an output that Finish could not write. Returns whether Finish is to replace it."""
    is_own = _is_own_result(engine, job, output, sheet, is_result)
    replaces = is_own or job.output.overwrite
    check_destination(engine, output, replaces)
    memory = None if is_own or is_result else engine.memory_of(output)
    if memory and memory.rows(DENIED):
        raise InputError(
            f"{printable(output)} has denied ids, which Finish would lose. Choose another "
            "--output; or leave it out, and give that result to cluster as --previous"
        )
    return replaces


@dataclass
class _Finish:
    """The ways to finish a review. Each shows a summary, and turns the page to the result."""

    subject: Subject
    sheet: Sheet
    arguments: Mapping[str, Any]
    output: str | None
    show: Callable[[str], None]
    replaces: bool  #: The output, even if it is there before the first Finish.
    browse: Callable[[str, str], None]  #: Takes the path of the result, and a note about it.
    done: Finished | None = None

    def _shown(self, made: Any, note: str = "") -> Finished:
        with made as result:
            self.show(str(result))
            self.done = Finished(note, result.summary.warnings)
        self.browse(result.path, note)
        return self.done

    def cluster(self) -> Finished:
        """Cluster with the answers, which hold as overrides too.

        More answers may follow, and another Finish.
        """
        assert self.output
        if self.done:  # An update may have changed the first result meanwhile.
            engine = cast(Local, self.subject.engine)
            _check_output(engine, self.subject.job, self.output, self.sheet, is_result=False)
        job = job_of(
            self.arguments,
            learn=str(self.sheet.path),
            is_learned=True,
            overrides=str(self.sheet.path),
            matched=cast(Asker, self.subject.quiz).matched,
            output=self.output,
            overwrite=self.replaces or self.done is not None,
        )
        return self._shown(on_engine(job, lambda calls: calls.cluster(job)))

    def update(self) -> Finished:
        """Apply the verdicts to the result."""
        result = self.subject.result
        job = self.subject.job
        quiz = cast(Doubts, self.subject.quiz)
        assert result and result.path
        rows = self.sheet.frame()
        path = str(self.sheet.path)
        given = sum(row["match"].strip().lower() not in UNSURE for row in self.sheet.answered)
        if not given and not any(
            map(quiz.describer.has_verdict, quiz.describer.keys_of(self.sheet.rows))
        ):
            raise InputError("there is no yes or no to apply yet")
        agreeing = quiz.describer.as_overrides(rows)
        applied = quiz.applicable(agreeing or rows)
        note = "The verdicts are applied, and hold in all later runs."
        if applied < given:
            note = f"Only {applied:,} of the {given:,} verdicts are applied; the warnings say why."
        mended = update(
            result.path,
            overrides=replace(agreeing, facts={"path": path, "files": 1}) if agreeing else path,
            output=self.output or result.path,
            overwrite=self.replaces or self.output is None,
            work_dir=job.work_dir,
            engine=job.engine,
        )
        return self._shown(mended, note)

    def check_result(self) -> None:
        """Refuse to go on with the audit of a result that is no longer there."""
        result = self.subject.result
        engine = cast(Local, self.subject.engine)
        if self.subject.quiz.purpose != Purpose.AUDIT or not (result and result.path):
            return
        if not is_same_result(engine.stored(result.path).summary, result.summary):
            raise InputError(
                f"{printable(result.path)} has been replaced since this audit began, so the audit "
                "says nothing about it. End this page, and draw a new audit into a new file"
            )

    def measure(self) -> Finished:
        """Estimate the accuracy from the audit's answers so far."""
        result = self.subject.result
        rows = self.sheet.frame()
        assert result and result.path
        if not self.sheet.answered:
            raise InputError("there is no answer to measure by yet")
        audit = audited(
            self.subject.engine, result._clustered, rows, self.subject.job.options.on_bad_rows
        )
        self.show(str(audit.evaluation))
        self.done = Finished("", audit.warnings)
        self.browse(result.path, "")
        return self.done

    def offer(self) -> tuple[str | None, Callable[[], Finished] | None]:
        """Give what Finish promises, and the function that does it."""
        purpose, result, output = self.subject.quiz.purpose, self.subject.result, self.output
        if purpose == Purpose.AUDIT:
            if output is not None:
                raise InputError("an audit changes no result, so leave out --output")
            return "Shows the result, with the accuracy by the answers so far", self.measure
        if output is not None and result:
            facts_of(result.summary)
            self.subject.quiz.describer.problem.options.check_can_obey("overrides")
        if result and purpose == Purpose.UPDATE:
            place = output or result.path
            return (
                f"Applies the verdicts, writes the result to “{place}”, and opens it",
                self.update,
            )
        if output is None:
            return None, None
        return (
            f"Clusters with the answers so far, writes the result to “{output}”, and opens it",
            self.cluster,
        )


class Terminal(NamedTuple):
    """How the command speaks to its user."""

    announce: Callable[[str], None]  #: Gets the page's address.
    show: Callable[[str], None]
    next_step: Callable[[Purpose], tuple[str, str]]  #: Says what uses the answers.
    #: Says what applies verdicts to a result that cannot be updated, given the paths of both.
    recluster: Callable[[str, str], tuple[str, str]]


def _place(
    path: str, terminal: Terminal, flags: Mapping[str, Any], records: Sequence[Records]
) -> StoredAt:
    engine, work_dir = flags["engine"], flags.get("work_dir")
    return StoredAt(path, engine, work_dir, terminal.recluster, flags["moved"], records)


def review(
    pairs: Any, answers: str, port: int, terminal: Terminal, output: str | None, **flags: Any
) -> Filled:
    """Serve the questions until Ctrl-C. Finish leads to the result's page, on the same server."""
    sheet = Sheet(answers)
    arguments = flags | {"pairs": pairs}
    workplace = Workplace()
    replaces = False

    def check(engine: Engine, job: Job, is_result: bool) -> None:
        nonlocal replaces
        if output is not None and not flags["audit"]:
            replaces = _check_output(cast(Local, engine), job, output, sheet, is_result)

    def run(subject: Subject) -> Filled:
        def show_result(path: str, note: str) -> None:
            place = _place(path, terminal, flags, subject.quiz.describer.problem.records)
            workplace.turn_to(place, note, [str(sheet.path)])

        prepare(sheet, subject)
        finish = _Finish(subject, sheet, arguments, output, terminal.show, replaces, show_result)
        quiz = subject.quiz
        offer = finish.offer()
        if subject.job.asking.ask is not None:
            answer_in_file(sheet, quiz, subject.job.asking)
        ending = Ending(*terminal.next_step(quiz.purpose), *offer, finish.check_result)
        session = Session(quiz, sheet, ending, _table_names(subject))
        session.state()  # Any fault of the input or the answers shows now.
        with closing(workplace):
            pages = [question_page(session), result_page(workplace, is_alone=False)]
            serve(pages, port, terminal.announce)
        session.save_header()
        note = finish.done.note if finish.done else ""
        return Filled(quiz.purpose, len(sheet.rows), is_finished=bool(finish.done), note=note)

    return with_quiz(arguments, run, output, check=check)


def browse(path: str, port: int, terminal: Terminal, **flags: Any) -> str | None:
    """Serve a result's page until Ctrl-C. Returns the file of any verdicts that still wait."""
    about_the_call = {"engine", "work_dir", "moved"}
    given = [name for name, value in flags.items() if name not in about_the_call and value]
    job = job_of({"engine": flags["engine"], "work_dir": flags.get("work_dir")})
    if not run_task(job, lambda engine, _: cast(Local, engine).is_result(path), path):
        raise InputError(
            f"{printable(path)} is no result, so name a file of ANSWERS too, for the questions"
        )
    if given:
        named = ", ".join(f"--{name.replace('_', '-')}" for name in given)
        raise InputError(f"{named} is about questions, so name a file of ANSWERS too")
    with closing(Workplace()) as workplace:
        workplace.turn_to(_place(path, terminal, flags, ()))
        serve([result_page(workplace, is_alone=True)], port, terminal.announce)
        workplace.wait()
        return workplace.place.verdicts if workplace.waiting() else None
