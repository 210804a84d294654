"""One contender on one data set. Appends a line of JSON to a log when it is ready, and after each fit."""

import json
import sys
import warnings
from time import perf_counter

import pandas as pd
import psutil
import pyarrow

from benchmarks.contenders import CONTENDERS
from benchmarks.description import Data
from benchmarks.process import forget_peak, peak_bytes

# A fit is repeated for ENOUGH_SECONDS and at least three times, but none begins after SLOW_SECONDS.
MOST_REPEATS, ENOUGH_SECONDS, SLOW_SECONDS = REPEATS = 201, 1.0, 5.0


def main(name: str, description: str, threads: str, log_path: str) -> None:
    warnings.simplefilter("ignore")
    data, prepare, process = Data(**json.loads(description)), CONTENDERS[name].prepare, psutil.Process()
    assert prepare is not None
    call = prepare(data, pd.read_parquet(data.path), int(threads))
    pyarrow.default_memory_pool().release_unused()  # the buffers that reading the file left behind
    forget_peak()
    resident = process.memory_info().rss
    with open(log_path, "a") as log:
        print("{}", file=log, flush=True)
        began = perf_counter()
        for runs in range(1, MOST_REPEATS + 1):
            print(json.dumps(call() | {"added_bytes": peak_bytes(process) - resident}), file=log, flush=True)
            if perf_counter() - began > (ENOUGH_SECONDS if runs >= 3 else SLOW_SECONDS):
                break


if __name__ == "__main__":
    main(*sys.argv[1:])
