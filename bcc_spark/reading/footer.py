"""The columns of a Parquet file, one by one.

Spark refuses a whole file for one column of a type it lacks, such as pandas' nanosecond timestamps.
Given a schema without that column, it reads the rest.
"""

import json
from typing import NamedTuple

from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException
from pyspark.sql import SparkSession
from pyspark.sql.types import StructType

from bcc_spark.spark.hadoop import HadoopPath, java_class


class Footer(NamedTuple):
    names: list[str]
    readable: StructType
    unreadable: dict[str, str]  #: The Parquet type of each column that Spark cannot read.


def read_footer(spark: SparkSession, place: HadoopPath) -> Footer:
    jvm, state = spark._jvm, spark._jsparkSession.sessionState()
    path = java_class(jvm, "hadoop.fs.Path")(place.uri)
    reader = java_class(jvm, "parquet.hadoop.ParquetFileReader")
    columns = reader.readFooter(state.newHadoopConf(), path).getFileMetaData().getSchema()
    message = java_class(jvm, "parquet.schema.MessageType")
    converter = java_class(
        jvm, "spark.sql.execution.datasources.parquet.ParquetToSparkSchemaConverter"
    )(state.conf())
    footer = Footer([], StructType(), {})
    for column in columns.getFields():
        footer.names.append(name := column.getName())
        try:
            converted = converter.convert(message("row", [column])).json()
        except (Py4JJavaError, PySparkException):
            converted = None
        # Newer Spark converts a time of day, but then refuses to read it.
        if converted is None or '"time(' in converted:
            footer.unreadable[name] = str(column.getLogicalTypeAnnotation() or "group")
        else:
            footer.readable.add(StructType.fromJson(json.loads(converted))[0])
    return footer
