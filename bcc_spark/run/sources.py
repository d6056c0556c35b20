"""Several inputs as *sources*: one table with the columns ``source`` and ``id``, and one for each
field. An id is unique only within its source.
"""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from bcc_spark.core.dataflow.tables import Table
from bcc_spark.core.errors import InputError, listing, quote, refusing
from bcc_spark.core.options import Options
from bcc_spark.engine_protocol import Engine
from bcc_spark.match.plan import ALL
from bcc_spark.match.tables import as_named
from bcc_spark.problem.casting import as_id_text, converted, is_list, text_type
from bcc_spark.problem.checks import InputTable
from bcc_spark.problem.columns import has, locate, making_room, parts_in, passthrough, plain
from bcc_spark.problem.pair_sources import table_to_match
from bcc_spark.run.records import Check, read_records

_OF_THE_NODE = ("source", "id")
#: For each column that a source gives, its alternatives. Each is some columns that are joined.
Recipe = dict[str, list[list[str]]]


def named(given: Any) -> tuple[str, Any]:
    """Name a source: as in ``crm=PATH``, or after its file or table."""
    if not isinstance(given, (str, os.PathLike)):
        raise InputError("a table in memory has no name, so give the sources as a dict")
    path = os.fspath(given)
    if not os.path.exists(path) and (match := re.fullmatch(r"([\w-]+)=(.+)", path)):
        return match[1], match[2]
    if path.startswith("table:"):
        return re.split(r"[:.]", path)[-1], path
    last = next(
        part for part in reversed(re.split(r"[/\\]", f"input/{path}")) if re.match(r"\w", part)
    )
    return last.partition(".")[0], path


def without_name(given: Any) -> Any:
    """Give the path of ``NAME=PATH``, and any other input as it is."""
    return named(given)[1] if isinstance(given, str) else given


def as_sources(given: Sequence[Any] | Mapping[str, Any]) -> dict[str, Any]:
    """Give each of several inputs its name."""
    entries = [*given.items()] if isinstance(given, Mapping) else [*map(named, given)]
    names = [name for name, _ in entries]
    if not names or not all(isinstance(name, str) and name.strip() for name in names):
        raise InputError("each source needs a name, which is text")
    if len({*map(plain, names)}) < len(names):
        raise InputError(f"the sources {listing(names)} need different names; write NAME=PATH")
    return dict(entries)


def _id_of(source: str, options: Options) -> str | None:
    sources = options.sources or []
    columns = re.split("[=,]", options.id) if options.id else [None]
    if len(columns) not in (1, len(sources)):
        raise InputError(
            f"id must name one column for all sources, or one for each of {listing(sources)}"
        )
    return columns[0] if len(columns) == 1 else columns[sources.index(source)]


def _recipe(columns: Sequence[str], id_column: str, options: Options) -> Recipe:
    """Choose the fields that a source has. Its other columns stay as they are."""
    fields = Recipe()
    for entry in options.fields or ():
        name, _, made_of = entry.partition("=")
        parts = parts_in(made_of or name, columns)
        if entry != ALL and all(has(columns, part) for part in parts):
            fields.setdefault(name, []).append([locate(columns, part) for part in parts])
    used = {id_column, *(part for ways in fields.values() for way in ways for part in way)}
    by_name = {plain(name): name for name in options.field_names}
    others = [name for name in columns if name not in used]
    ours = dict(zip(_OF_THE_NODE, _OF_THE_NODE))
    free = making_room(dict(zip(passthrough(others), others)), ours)
    for field, name in passthrough(others).items():
        fields.setdefault(by_name.get(plain(name), free[field]), []).append([name])
    return fields


def _joined(columns: Sequence[pa.ChunkedArray], gap: str) -> pa.ChunkedArray:
    if len(columns) == 1:
        return columns[0]
    texts = [pc.utf8_trim_whitespace(as_id_text(values).fill_null("")) for values in columns]
    text = texts[0]
    for more in texts[1:]:
        has_both = pc.and_(pc.not_equal(text, ""), pc.not_equal(more, ""))
        text = pc.binary_join_element_wise(text, more, pc.if_else(has_both, gap, ""))
    return text


def _by_recipe(recipe: Recipe, given: pa.Table) -> dict[str, pa.ChunkedArray]:
    return {
        name: _joined([_joined(given.select(way).columns, " ") for way in ways], " ; ")
        for name, ways in recipe.items()
    }


def as_fields(options: Options, given: pa.Table) -> pa.Table:
    """Turn the columns of any source, or the fields themselves, into fields. Ids are left out."""
    of_nodes = [*_OF_THE_NODE, *re.split("[=,]", options.id or "")]
    columns = [name for name in given.column_names if not has(of_nodes, name)]
    return pa.table(_by_recipe(_recipe(columns, "", options), given))


def _with_nodes(source: str, names: dict[str, str], recipe: Recipe, rows: pa.Table) -> pa.Table:
    nodes = {"source": pa.repeat(source, len(rows)), "id": rows["id"]}
    return pa.table(nodes | _by_recipe(recipe, as_named(names, rows)))


def _common_type(name: str, kinds: set[pa.DataType]) -> pa.DataType:
    kinds = kinds - {pa.null()} or {pa.string()}
    if len(kinds) == 1:
        return next(iter(kinds))
    if all(map(pa.types.is_signed_integer, kinds)):
        return pa.int64()
    if all(map(is_list, kinds)):
        return pa.list_(pa.string())
    if any(map(pa.types.is_nested, kinds)):
        raise InputError(f"the sources have {quote(name)} as {listing(sorted(map(str, kinds)))}")
    return text_type(*kinds)


def _schema_of(schemas: Sequence[pa.Schema]) -> pa.Schema:
    """Unite the columns of all sources. A name is spelt as the first has it."""
    spelling = dict[str, str]()
    kinds = dict[str, set[pa.DataType]]()
    for field in (field for schema in schemas for field in schema):
        name = spelling.setdefault(plain(field.name), field.name)
        kinds.setdefault(name, set()).add(field.type)
    return pa.schema({name: _common_type(name, its_kinds) for name, its_kinds in kinds.items()})


def _in_schema(schema: pa.Schema, rows: pa.Table) -> pa.Table:
    """Give a source's rows all columns, as the fields of a table of records."""
    given = {plain(name): values for name, values in zip(rows.column_names, rows.columns)}
    absent = pa.chunked_array([pa.nulls(len(rows))])
    columns = [converted(given.get(plain(field.name), absent), field.type) for field in schema]
    return pa.table([*columns[:2], *columns], [*_OF_THE_NODE, *passthrough(schema.names)])


def _check_fields(recipes: Mapping[str, Recipe], options: Options) -> None:
    """Refuse an entry of ``--fields`` that no source has, or a source that meets no other."""
    used = {
        plain("+".join(way))
        for recipe in recipes.values()
        for ways in recipe.values()
        for way in ways
    }
    for entry in options.fields or ():
        if entry != ALL and not entry.startswith("-") and plain(entry.split("=")[-1]) not in used:
            raise InputError(f"no source has {quote(entry.split('=')[-1])}, which --fields names")
    wanted = {*map(plain, [*options.field_names, *(options.links or ())])}
    compared = {
        source: {name for name in map(plain, recipe) if ALL in wanted or name in wanted}
        for source, recipe in recipes.items()
    }
    for source, names in compared.items():
        others = [theirs for other, theirs in compared.items() if other != source]
        if others and not any(names & theirs for theirs in others):
            raise InputError(
                f"the source {quote(source)} has no field that another has. Its columns are "
                f"{listing(recipes[source])}; to pair them up, write --fields name=a+b,name=c"
            )


def _read(
    engine: Engine, source: str, given: Any, options: Options, check: Check
) -> tuple[Table, Recipe, InputTable]:
    alone = replace(options, id=_id_of(source, options), sources=None, unique_sources=None)
    with refusing(f"the source {quote(source)}", InputError):
        records = read_records(engine, given, table_to_match(alone, 0), alone, check)
    columns = as_named(records.names, records.table.schema.empty_table()).column_names
    recipe = _recipe(columns, records.names["id"], options)
    return records.table.map(partial(_with_nodes, source, records.names, recipe)), recipe, records


def _as_one(
    engine: Engine, tables: Sequence[Table], schema: pa.Schema, paths: Sequence[Any]
) -> InputTable:
    table = engine.united([table.map(partial(_in_schema, schema)) for table in tables])
    names = dict(zip(_OF_THE_NODE, _OF_THE_NODE)) | passthrough(schema.names)
    facts = {"path": ", ".join(filter(None, paths)) or None, "format": "sources"}
    return InputTable(table, names, schema.names, facts)


def read_sources(
    engine: Engine, given: Mapping[str, Any], options: Options, check: Check
) -> InputTable:
    """Read the good rows of all sources into one table."""
    tables, recipes, read = zip(*(_read(engine, *entry, options, check) for entry in given.items()))
    _check_fields(dict(zip(given, recipes)), options)
    schema = _schema_of([table.schema for table in tables])
    return _as_one(engine, tables, schema, [records.facts.get("path") for records in read])


def read_more(
    engine: Engine, source: str, given: Any, kept: InputTable, options: Options, check: Check
) -> InputTable:
    """Read further rows of one source, with the columns that a result has ``kept``."""
    if source not in (options.sources or ()):
        raise InputError(
            f"the result has no source {quote(source)}, but {listing(options.sources or ())}. To "
            "say which is meant, write NAME=PATH; in Python, give a dict"
        )
    table, _, records = _read(engine, source, given, options, check)
    known = as_named(kept.names, kept.table.schema.empty_table()).schema
    if unknown := [name for name in table.schema.names if not has(known.names, name)]:
        raise InputError(f"the source {quote(source)} has the new columns {listing(unknown)}")
    its_rows = rows_of_source(source, kept.table)
    filled = its_rows.scan(
        lambda rows: [values.null_count < len(rows) for values in rows.columns[2:]]
    )
    for name, *has_values in zip(known.names, *filled):
        if any(has_values) and not has(table.schema.names, name):
            raise InputError(f"the source {quote(source)} lacks the columns of {quote(name)} now")
    kinds = {plain(field.name): field.type for field in table.schema}
    schema = pa.schema({field.name: kinds.get(plain(field.name), field.type) for field in known})
    return _as_one(engine, [table], schema, [records.facts.get("path")])


def rows_of_source(source: str, table: Table) -> Table:
    """Keep the rows of one source."""
    return table.map(lambda rows: rows.filter(pc.equal(rows["source"], source)))
