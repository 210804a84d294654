"""What `--solve` asks: which factor, over which values, for which combinations of the others. The manifest keeps it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from fractions import Fraction
from typing import Any, Self

from harness.store import Results, manifest
from hlik.errors import InputError, did_you_mean
from hlik.studies.grid import Settings, expand_grid
from scenarios.design import is_number
from scenarios.generators import GeneratedScenario
from scenarios.selection import AnyScenario

KEY = "solve"  # in the manifest
MOST_STEPS = 100_000


@dataclass(frozen=True)
class Line:
    """A generator's scenarios that differ only in the factor. `settings` are those of one of them."""

    generator: str
    settings: Settings
    grid: list[float]  # the factor's values in the grid
    methods: list[str]


@dataclass(frozen=True)
class Question:
    """`refused` has, by scenario, why its generator would not make it. It grows as the search goes on."""

    factor: str
    power: float
    replicates: int
    parameters: list[str]
    lines: list[Line]
    refused: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, results: Results) -> Self | None:
        stored = results.manifest.get(KEY)
        return cls(**stored | {"lines": [Line(**line) for line in stored["lines"]]}) if stored else None

    def save(self, results: Results) -> None:
        manifest.record(results.folder, results.manifest, KEY, asdict(self))

    def values(self, line: Line) -> list[float]:
        """All that the answer may be."""
        grid = [value for other in self.lines if other.generator == line.generator for value in other.grid]
        return _steps(grid, self.factor)

    def scenario(self, line: Line, value: float) -> tuple[str, Settings]:
        """The name and settings at one value."""
        [found] = expand_grid(line.generator, [line.settings | {self.factor: value}]).items()
        return found


def lines(factor: str, methods: Mapping[AnyScenario, Sequence[str]]) -> list[Line]:
    """From the names of each scenario's methods. Refuses a factor that cannot be searched."""
    found: dict[tuple[Any, ...], Line] = {}
    grids: dict[str, list[float]] = {}
    for scenario, names in methods.items():
        if not isinstance(scenario, GeneratedScenario):
            raise InputError(
                f"--solve needs a generator that can draw data at any value, and {scenario.name} has none. "
                "Write one with @generator, or from a pilot with from_fit, and give it with --plugin."
            )
        generator, settings = scenario.generator.name, scenario.settings
        if factor not in settings:
            advice = did_you_mean(factor, list(settings)) if settings else "It has no grid."
            raise InputError(
                f"--solve names {factor!r}, which is not a design factor of {generator}. {advice} "
                "--scenario chooses among generators."
            )
        if not is_number(value := settings[factor]) or not math.isfinite(value):
            raise InputError(f"--solve needs a factor of finite numbers, but {factor} has the value {value!r}.")
        others = (level for name, level in settings.items() if name != factor)
        line = found.setdefault((generator, *others), Line(generator, settings, [], []))
        line.grid.append(value)
        line.methods.extend(name for name in names if name not in line.methods)
        grids.setdefault(generator, []).append(value)
    for grid in grids.values():
        _steps(grid, factor)
    return list(found.values())


def _steps(grid: Sequence[float], factor: str) -> list[float]:
    """From the smallest value to the largest, by their greatest common divisor. The grid's own keep their type."""
    given = {Fraction(str(value)): value for value in grid}
    if len(given) < 2:
        raise InputError(
            f"--solve searches between the grid's smallest and largest value, but {factor} has only {grid[0]}."
        )
    scale = math.lcm(*(value.denominator for value in given))
    wholes = {int(exact * scale): value for exact, value in given.items()}
    steps = range(min(wholes), max(wholes) + 1, math.gcd(*wholes))
    if (steps.stop - steps.start) // steps.step > MOST_STEPS:
        raise InputError(
            f"The values of {factor} have a greatest common divisor of {steps.step / scale:g}, which makes more than "
            f"{MOST_STEPS:,} steps for --solve. Use rounder values."
        )
    is_whole = all(isinstance(value, int) for value in grid)
    return [wholes.get(whole, whole if is_whole else whole / scale) for whole in steps]
