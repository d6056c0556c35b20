"""One table, two tables and a log, with their entities."""

import numpy as np
import pandas as pd
import pytest

from bcc_spark import cluster_local
from scripts.customers import customers, purchases
from scripts.real_data import LabelledSet

TABLE, _, ENTITIES = customers()
ALL = {"id": "id", "fields": "all"}
ONE = LabelledSet(TABLE, ENTITIES, ALL)
LOG = LabelledSet(*purchases(), {"id": "account", "links": "product"})
SIDES = ENTITIES.assign(side=np.where(ENTITIES.index % 2, "right", "left"))
TWO = LabelledSet(TABLE[::2], SIDES, ALL | {"against": TABLE[1::2]})
EACH_KIND = pytest.mark.parametrize("dataset", [ONE, TWO, LOG], ids=["one", "two", "log"])


def run(dataset, **options):
    return cluster_local(dataset.pairs, **dataset.columns | options)


def clusters(result):
    sides = [result.nodes] if result.left is None else [result.left, result.right]
    return {row[0]: row[1] for side in sides for row in side.to_numpy()}


def variants(count):
    ends = [first + second for first in "abcdefghijk" for second in "klmnopqrstu"][:count]
    return pd.DataFrame(
        {"name": [f"Harlow Bakehouse and Tearooms of Ostwick {end}" for end in ends]}
    )
