"""The commands. Each takes its parsed arguments, and returns what goes to standard output."""

import json
import sys
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from typing import Any, TypeVar

from tqdm import tqdm

import bcc_spark
from bcc_spark import LocalResult, Result
from bcc_spark.api import asking
from bcc_spark.api.looking_up import found_as_csv
from bcc_spark.cli.pasting import next_step
from bcc_spark.core.errors import NeedsSpark, printable
from bcc_spark.core.progress import log
from bcc_spark.core.purposes import Purpose

Answer = TypeVar("Answer")


def cluster(input: str, **options: Any) -> str:
    with bcc_spark.cluster(input, **options) as result:
        return str(result)


def clean(**flags: Any) -> str:
    with bcc_spark.clean(**flags) as result:
        return str(result)


def update(**flags: Any) -> str:
    with bcc_spark.update(**flags) as result:
        return str(result)


def _on_input(call: Callable[[Any], Answer], input: str, flags: dict[str, Any]) -> Answer:
    """Call a function on INPUT. A result whose pairs have moved is opened first."""
    if flags["moved"] is None:
        return call(input)
    return _ask_result(
        call, input, flags["engine"], input=flags["moved"], work_dir=flags.get("work_dir")
    )


def evaluate(input: str, as_json: bool, **flags: Any) -> str:
    options = {name: value for name, value in flags.items() if name != "moved"}
    evaluation = _on_input(partial(bcc_spark.evaluate, **options), input, flags)
    return json.dumps(asdict(evaluation), indent=2) if as_json else str(evaluation)


def tune(input: str, as_json: bool, **options: Any) -> str:
    """Run ``bcc-spark tune``, and return what it prints."""
    table = bcc_spark.tune(input, **options)
    if as_json:
        return table.to_json(orient="records", indent=2)
    shown = table.dropna(axis="columns", how="all")
    shown = shown.rename(columns=lambda name: name.replace("components_", "cc_"))
    formats: Any = dict.fromkeys(("threshold", "missing"), "{:g}".format)
    lines = [
        shown.to_string(index=False, formatters=formats, float_format="{:.3f}".format),
        "The columns cc_* are for connected components at the same threshold.",
    ]
    if all(options.get(name) is None for name in ("labels", "entities", "truth")):
        return "\n".join([*lines, "To rank these, give --labels, --entities or --truth."])
    if not table["f1"].max() > 0:
        cause = "No setting finds a true match" if "f1" in shown else "F1 was not measured"
        return "\n".join([*lines, f"{cause}, so none can be recommended."])
    threshold, missing = table.iloc[0][["threshold", "missing"]]
    unlisted = "ignore" if missing == threshold else f"{missing:g}"
    return "\n".join([*lines, f"Best: --threshold {threshold:g} --missing {unlisted}"])


def questions(input: str, answers: str, **flags: Any) -> str:
    """Run ``bcc-spark questions``, and return what it prints."""
    filled = _on_input(partial(asking.add_questions, answers=answers, **flags), input, flags)
    lead, command = next_step(filled.purpose, input, answers, flags)
    if flags.get("ask"):
        return (
            f"{printable(flags['ask'])} has answered {filled.added} questions in "
            f"{printable(answers)}, which now has {filled.rows}. Check them if you like, and then "
            f"{lead}:\n  {command}"
        )
    if not filled.added:
        return f"No pair is left to ask about. {lead[0].upper()}{lead[1:]}:\n  {command}"
    is_learning = filled.purpose == Purpose.LEARN
    then = "Ask again until about 100 are answered, and then" if is_learning else "Then"
    return (
        f"Added {filled.added} questions to {printable(answers)}, which now has {filled.rows}. "
        f"Fill in the column match with yes or no.\n{then} {lead}:\n  {command}"
    )


def review(input: str, answers: str | None, **flags: Any) -> str:
    """Run ``bcc-spark review`` until it is interrupted, and return what it prints then."""
    from bcc_spark.api import reviewing  # Other commands start without Flask.

    def show(text: str) -> None:
        tqdm.write(text)
        sys.stdout.flush()

    def announce(address: str) -> None:
        show(f"Open {address}\nEach answer is saved at once. End with Ctrl-C.")

    step = partial(next_step, input=input, answers=answers or "", flags=flags)
    recluster = partial(next_step, Purpose.RECLUSTER, flags=flags)
    terminal = reviewing.Terminal(announce, show, step, recluster)
    if answers is None:
        waiting = reviewing.browse(input, terminal=terminal, **flags)
        return (
            f"Some verdicts are not applied yet. They wait in {printable(waiting)}"
            if waiting
            else ""
        )
    serve = partial(reviewing.review, answers=answers, terminal=terminal, **flags)
    filled = _on_input(serve, input, flags)
    saved, (lead, command) = f"{printable(answers)} has {filled.rows} rows.", step(filled.purpose)
    if filled.is_finished and filled.purpose == Purpose.UPDATE:
        return f"{saved} {filled.note}"
    if filled.is_finished and filled.purpose == Purpose.LEARN:
        command = step(filled.purpose, flags=flags | {"overwrite": True})[1]
        return f"{saved} To cluster again with them, run:\n  {command}"
    return f"{saved} Now {lead}:\n  {command}"


def _ask_result(
    question: Callable[[Result | LocalResult], Answer], result: str, engine: str, **where: Any
) -> Answer:
    try:
        with bcc_spark.load(result, engine=engine, **where) as loaded:
            return question(loaded)
    except NeedsSpark as error:  # A small result may have large or distant pairs.
        if engine != "auto":
            raise
        log.info("using Spark, because %s", error.reason)
        return _ask_result(question, result, "spark", **where)


def explain(
    id: str,
    other: str | None,
    side: str | None,
    source: str | None,
    limit: int,
    as_json: bool,
    **where: Any,
) -> str:
    """Run ``bcc-spark explain``, and return what it prints."""

    def question(result: Result | LocalResult) -> str:
        explanations = result.explain(id, other=other, side=side, source=source, limit=limit)
        return (
            json.dumps(list(map(asdict, explanations)), indent=2) if as_json else str(explanations)
        )

    return _ask_result(question, **where)


def report(page: str, audit: str | None, **where: Any) -> str:
    return _ask_result(lambda result: f"Report: {result.report(page, audit=audit)}", **where)


def lookup(rows: str, **where: Any) -> str:
    """Run ``bcc-spark lookup``, which prints its rows as they come."""

    def question(result: Result | LocalResult) -> str:
        sys.stdout.writelines(found_as_csv(result, rows))
        return ""

    return _ask_result(question, **where)
