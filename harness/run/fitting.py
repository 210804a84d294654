"""One replicate: its data set, and methods fitted to it. Workers and `--replay` both come through here."""

import random
import traceback
import warnings
from collections.abc import Callable
from copy import deepcopy
from pathlib import Path
from typing import Any

import numpy as np

import hlik
from harness.plugins.user_files import is_users
from harness.run import rows
from harness.run.clock import Clock
from harness.run.inputs import UnsuitedModelError, requested
from harness.run.messages import Row
from harness.run.streams import Streams
from hlik import InputError, NotEstimableError
from methods import Estimates
from methods._registry import Method
from scenarios.selection import AnyScenario


class Replicate:
    def __init__(self, scenario: AnyScenario, number: int, seed: int, clock: Clock) -> None:
        self.streams = Streams(seed, scenario.name, number)
        self.clock = clock
        rng = self.streams.data()
        with clock.timing():
            _seed_global_generators(rng)
            self.dataset = scenario.simulate(rng)
        self.blank = rows.blank_row(self.dataset, number)
        self._shared: dict[Callable[..., Any], tuple[Any, float]] = {}  # a first stage's result and its seconds

    def answer(self, method: Method) -> object:
        """What the method returns, in the data set's terms. It gets its own copy, so it cannot alter another's data."""
        model = deepcopy(self.dataset.model)
        rng = self.streams.method(method.name)
        self.clock.seconds = 0.0
        if objection := method.objection(model.family, model.features, model.link):
            raise UnsuitedModelError(f"The method {method.name} {objection}.")
        inputs = requested(method, self.dataset)
        with self.clock.timing():
            if method.warm_up is not None:
                with self.clock.paused():
                    method.warm_up(model)
            first_stage = () if method.shared is None else (self._first_stage(method.shared),)
            _seed_global_generators(rng)
            answer = method.function(model, rng, *first_stage, **method.settings, **inputs)
            if not isinstance(answer, Estimates) and isinstance(answer, hlik.Fit):  # `Fit` is slow to import
                answer = Estimates.of(answer)  # on the clock, as it may compute a profile
        if isinstance(answer, Estimates) and answer.fitted is not None:
            from harness.run.restating import restated

            return restated(answer, self.dataset, has_table="table" in inputs)
        return answer

    def row(self, method: Method) -> Row:
        """The fit as it is stored. Nothing that the method raises gets past."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            for category in (DeprecationWarning, PendingDeprecationWarning, ImportWarning):
                warnings.simplefilter("ignore", category)
            try:
                answer = self.answer(method)
                filled = rows.estimates_row(answer, self.dataset.model, _texts(caught), self.dataset.truth)
            except BaseException as error:
                status = "not_estimable" if isinstance(error, NotEstimableError) else "error"
                filled = {"status": status, "message": explain(error), "warnings": rows.joined(_texts(caught))}
        return self.blank | filled | {"seconds": self.clock.seconds}

    def _first_stage(self, stage: Callable[..., Any]) -> Any:
        if stage in self._shared:
            self.clock.charge(self._shared[stage][1])
        else:
            rng = self.streams.shared(stage.__name__)
            _seed_global_generators(rng)
            result = stage(deepcopy(self.dataset.model), rng)
            self.clock.charge(0)
            self._shared[stage] = result, self.clock.seconds
        return self._shared[stage][0]


def explain(error: BaseException) -> str:
    """An exception and where it was raised, as a fit's message."""
    if isinstance(error, NotEstimableError | UnsuitedModelError | rows.BadEstimatesError):
        return rows.storable(str(error))
    frames = traceback.extract_tb(error.__traceback__)
    # A refusal by hlik is about the user's call, so that is the line to show.
    own = [frame for frame in frames if isinstance(error, InputError) and is_users(Path(frame.filename))]
    frame = (own or frames)[-1]
    text = "".join(traceback.format_exception_only(error)).strip()
    return rows.storable(f"{text} ({Path(frame.filename).name}, line {frame.lineno})")


def _seed_global_generators(rng: np.random.Generator) -> None:
    """Many libraries draw from these. Their seed comes from that of `rng`, which is not advanced."""
    seed = int(rng.bit_generator.seed_seq.generate_state(1)[0])
    random.seed(seed)
    np.random.seed(seed)  # noqa: NPY002


def _texts(caught: list[warnings.WarningMessage]) -> list[str]:
    return [f"{warning.category.__name__}: {warning.message}" for warning in caught]
