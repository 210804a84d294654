"""One contender on one data set. Appends a line of JSON to a log when it is ready, and after each fit."""

import json
import sys
import warnings
from time import perf_counter

import pandas as pd
import pyarrow

from benchmarks.contenders import CONTENDERS
from benchmarks.data import Data

# A fit is repeated for ENOUGH_SECONDS, and three times unless it is slow, so that the time is a median.
MOST_REPEATS, ENOUGH_SECONDS, SLOW_SECONDS = 201, 8.0, 25.0


def main(name: str, description: str, threads: str, log_path: str) -> None:
    warnings.simplefilter("ignore")
    data = Data(**json.loads(description))
    call = CONTENDERS[name].prepare(data, pd.read_parquet(data.path), int(threads))
    pyarrow.default_memory_pool().release_unused()  # the buffers that reading the file left behind
    with open(log_path, "a") as log:
        print("{}", file=log, flush=True)
        began = perf_counter()
        for runs in range(1, MOST_REPEATS + 1):
            print(json.dumps(call()), file=log, flush=True)
            if perf_counter() - began > (ENOUGH_SECONDS if runs >= 3 else SLOW_SECONDS * runs):
                break


if __name__ == "__main__":
    main(*sys.argv[1:])
