"""Time one ``cluster_local`` of whichever bcc_spark is on the path. Needs Linux.

one_call.py PAIRS OPTIONS_AS_JSON
"""

import json
import re
import sys
import time
from pathlib import Path

import pandas as pd
import pyarrow as pa

import bcc_spark


def _memory(kind: str) -> int:
    return 1024 * int(re.findall(rf"{kind}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def main(source: str, as_json: str) -> None:
    pairs, options = pd.read_parquet(source), json.loads(as_json)
    bcc_spark.cluster_local(pairs[:5000], **options)  # Loads Numba.
    pa.default_memory_pool().release_unused()
    Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
    before, began = _memory("VmRSS"), time.perf_counter()
    cost = bcc_spark.cluster_local(pairs, **options).summary.cost
    print(json.dumps([cost, time.perf_counter() - began, _memory("VmHWM") - before]))


if __name__ == "__main__":
    main(*sys.argv[1:])
