"""The commands. Each takes its parsed arguments, and returns what goes to standard output."""

import json
from dataclasses import asdict
from typing import Any

from bcc_spark import api


def cluster(input: str, **options: Any) -> str:
    with api.cluster(input, **options) as result:
        return str(result)


def evaluate(input: str, clustering: str, as_json: bool, **options: Any) -> str:
    evaluation = api.evaluate(input, clustering, **options)
    return json.dumps(asdict(evaluation), indent=2) if as_json else str(evaluation)


def tune(input: str, as_json: bool, **options: Any) -> str:
    table = api.tune(input, **options)
    if as_json:
        return table.to_json(orient="records", indent=2)
    shown = table.dropna(axis="columns", how="all")
    shown = shown.rename(columns=lambda name: name.replace("components_", "cc_"))
    formats: Any = dict.fromkeys(("threshold", "missing"), "{:g}".format)
    lines = [
        shown.to_string(index=False, formatters=formats, float_format="{:.3f}".format),
        "The columns cc_* are for connected components at the same threshold.",
    ]
    if "f1" not in shown:
        return "\n".join([*lines, "To rank these, give --labels, --entities or --truth."])
    best = table.iloc[0]
    return "\n".join(
        [*lines, f"Best: --threshold {best['threshold']:g} --missing {best['missing']:g}"]
    )


def explain(
    result: str, input: str | None, work_dir: str | None, as_json: bool, **node: Any
) -> str:
    with api.load(result, input=input, work_dir=work_dir) as loaded:
        explanations = loaded.explain(**node)
    return json.dumps(list(map(asdict, explanations)), indent=2) if as_json else str(explanations)


def report(result: str, page: str, **where: Any) -> str:
    with api.load(result, **where) as loaded:
        return f"Report: {loaded.report(page)}"
