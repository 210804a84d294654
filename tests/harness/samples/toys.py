"""Methods for the tests. They take orders from a file beside this one, so that their source never has to change."""

import ctypes
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from methods import Estimates, register

HERE = Path(__file__).parent


def obey(name):
    """Log the call, and misbehave if orders.json says so: {"method": {"fault": ..., "calls": [numbers from 1]}}."""
    with (HERE / "calls.log").open("a") as log:
        log.write(f"{name} {os.getpid()}\n")
    if not (HERE / "orders.json").exists():
        return
    orders = json.loads((HERE / "orders.json").read_text()).get(name, {})
    call = (HERE / "calls.log").read_text().split().count(name)
    if orders and call in orders.get("calls", [call]):
        FAULTS[orders["fault"]]()


def hang():
    """Inside C, holding the interpreter lock, deaf to signals, and with a child process."""
    child = subprocess.Popen(["sleep", "600"])
    for number in (signal.SIGALRM, signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    with (HERE / "hanging.log").open("a") as log:
        log.write(f"{os.getpid()} {child.pid}\n")
    ctypes.PyDLL(None).sleep(600)


FAULTS = {
    "raise": lambda: 1 / 0,
    "exit": lambda: sys.exit(3),
    "segfault": lambda: ctypes.string_at(0),
    "kill": lambda: os.kill(os.getpid(), signal.SIGKILL),
    "hang": hang,
    "dawdle": lambda: time.sleep(0.3),
}


def guess(model, rng):
    columns = len(model.names)
    return Estimates(
        coef=model.y.mean() + rng.normal(size=columns),
        se=np.ones(columns),
        sd={factor: rng.random() for factor in model.groups},
        ranef={factor: rng.normal(size=levels) for factor, levels in model.levels.items()},
    )


@register("first")
def first(model, rng):
    obey("first")
    return guess(model, rng)


@register("second")
def second(model, rng):
    obey("second")
    return guess(model, rng)


@register("third", default=False)
def third(model, rng):
    obey("third")
    return guess(model, rng)
