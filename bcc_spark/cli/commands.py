"""The commands. Each returns what goes to standard output."""

import json
from argparse import Namespace
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import asdict, replace

from pyspark.sql import SparkSession

from bcc_spark.cli import printing
from bcc_spark.errors import InputError, quote
from bcc_spark.inputs.columns import SIDES
from bcc_spark.options import Options
from bcc_spark.progress import log
from bcc_spark.reading import requests
from bcc_spark.reading.forms import Form
from bcc_spark.reading.source import Source
from bcc_spark.report import aggregates, page
from bcc_spark.report import explain as explaining
from bcc_spark.report.subject import Subject
from bcc_spark.spark import evaluate as scoring
from bcc_spark.spark import job
from bcc_spark.spark.checkpoint import Checkpoint
from bcc_spark.spark.hadoop import HadoopPath
from bcc_spark.spark.intake import Checked, Intake
from bcc_spark.spark.session import borrowed
from bcc_spark.spark.store import FolderStore, temporary_folder
from bcc_spark.storage import write
from bcc_spark.storage.commit import Destination
from bcc_spark.storage.results import StoredResult, describe_input, read_clustering
from bcc_spark.summary import evaluation

_LARGEST = 5


def _read(
    store: FolderStore, intake: Intake, source: Source, request: requests.Request, where: str = ""
) -> Checked:
    rows = source.read(store, request)
    intake.warnings += [f"{where}: {text}" if where else text for text in source.warnings]
    return intake.check(rows, where)


@contextmanager
def _scratch(spark: SparkSession, arguments: Namespace) -> Iterator[FolderStore]:
    with closing(temporary_folder(spark, arguments.work_dir)) as store, borrowed(store):
        yield store


def cluster(spark: SparkSession, arguments: Namespace, options: Options, form: Form) -> str:
    source = Source(spark, arguments.input, form)
    lists = [
        None if path is None else Source(spark, path, Form(encoding=form.encoding))
        for path in (arguments.left_nodes, arguments.right_nodes)
    ]
    destination = Destination(spark, arguments.output, arguments.work_dir)
    destination.check_apart_from(uri for each in (source, *lists) if each for uri in each.uris())
    kind, draft = arguments.output_format, destination.draft
    with destination.claimed(arguments.overwrite) as store, borrowed(store) as progress:
        journal, intake = Checkpoint(store), Intake(store, options)
        earlier = None if arguments.previous is None else StoredResult(spark, arguments.previous)
        with progress.phase("read"):
            pairs = _read(store, intake, source, requests.pairs(options))
            write.check_writable(pairs, kind)
            nodes = [
                _read(store, intake, listed, requests.nodes(name), f"--{side}-nodes")
                if listed
                else None
                for side, name, listed in zip(
                    SIDES, (pairs.columns.left, pairs.columns.right), lists
                )
            ]
            inputs = job.Inputs(pairs, nodes, earlier.sides(store) if earlier else None)
        outcome = job.run(intake, inputs, progress, journal)
        with progress.phase("write"):
            largest = outcome.largest(_LARGEST)
            warnings = write.write_tables(store, outcome, draft, kind, arguments.exact_csv)
        more = {"output_format": kind, "previous": earlier and str(earlier.folder)}
        summary = replace(
            outcome.summary,
            options=outcome.summary.options | more,
            input=describe_input(source, form, options, pairs),
            warnings=outcome.summary.warnings + warnings,
        )
        write.write_summary(draft, summary)
        destination.commit()
    for warning in summary.warnings:
        log.warning("warning: %s", warning)
    return printing.summary(summary, largest, str(destination.output))


def evaluate(spark: SparkSession, arguments: Namespace, options: Options, form: Form) -> str:
    with _scratch(spark, arguments) as store:
        intake, truth = Intake(store, options), None
        pairs = _read(store, intake, Source(spark, arguments.input, form), requests.pairs(options))
        sides = read_clustering(store, arguments.clustering, pairs.columns)
        if arguments.truth is not None:
            source = Source(spark, arguments.truth, Form(encoding=form.encoding))
            truth = _read(store, intake, source, requests.truth(pairs.columns), "--truth")
        weights = pairs.weights(options)
        counts = scoring.count(pairs, [side.frame for side in sides], truth, weights)
    for warning in intake.warnings:
        log.warning("warning: %s", warning)
    result = evaluation(counts, weights)
    return json.dumps(asdict(result), indent=2) if arguments.json else printing.evaluation(result)


def _subject(store: FolderStore, arguments: Namespace) -> Subject:
    result = StoredResult(store.spark, arguments.result)
    pairs, options, warnings = result.pairs(store, arguments.input)
    for warning in warnings:
        log.warning("warning: %s", warning)
    sides = [side.frame for side in result.sides(store)]
    changes = result.changes(store) if arguments.command == "report" else None
    return Subject(store, result.summary, pairs, pairs.weights(options), sides, changes, warnings)


def explain(spark: SparkSession, arguments: Namespace, *_: object) -> str:
    if arguments.limit < 1:
        raise InputError("--limit must be at least 1")
    with _scratch(spark, arguments) as store:
        subject, sides = _subject(store, arguments), [arguments.side] if arguments.side else SIDES
        found = [explaining.explain(subject, side, arguments.id, arguments.limit) for side in sides]
    if not (explanations := [each for each in found if each]):
        raise InputError(f"the result has no {' or '.join(sides)} node {quote(arguments.id)}")
    if arguments.json:
        return json.dumps([asdict(each) for each in explanations], indent=2)
    return "\n\n".join(map(printing.explanation, explanations))


def report(spark: SparkSession, arguments: Namespace, *_: object) -> str:
    try:
        target = HadoopPath(spark, arguments.page)
        if target.exists() and page.SIGNATURE.encode() not in target.read(1024):
            raise InputError(f"{target} exists and is no report, so it is not replaced")
    except OSError as error:
        raise InputError(f"cannot write {arguments.page}: {error}") from None
    with _scratch(spark, arguments) as store:
        subject = _subject(store, arguments)
        html = page.render(subject.summary, aggregates.gather(subject), subject.warnings)
    target.write(html)
    return f"Report: {target}"
