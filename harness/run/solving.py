"""Fits what the searches of `--solve` ask for, as ordinary scenarios of the run's generators."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from harness.run import options
from harness.run.execution import Execution
from harness.run.plan import Plan
from harness.solve.answers import Request, answer
from harness.solve.question import Question, lines
from harness.store import Results
from harness.store.tables import Series
from harness.summary.hypothesis import Hypothesis
from harness.summary.parameters import among, with_truth
from hlik import InputError
from methods._registry import Method
from scenarios.selection import AnyScenario

USUAL_POWER = 0.8


@dataclass(frozen=True)
class Goal:
    """`--solve` and `--power`, with the names in `--parameters`."""

    factor: str
    power: float
    parameters: Sequence[str]

    def question(self, plan: Plan, parameters: list[str]) -> Question:
        """Refuses a factor that the plan's scenarios cannot be searched over."""
        names = {scenario: [method.name for method in methods] for scenario, methods in plan.methods.items()}
        return Question(self.factor, self.power, plan.replicates, parameters, lines(self.factor, names))


def goal(factor: object, power: object, parameters: Sequence[str], hypothesis: Hypothesis) -> Goal | None:
    if factor is None:
        if power is not None:
            raise InputError("--power is for --solve, which names the design factor to search over.")
        return None
    if not isinstance(factor, str):
        raise InputError(f"--solve must be the name of one design factor, but is {factor!r}.")
    return Goal(factor, options.share(USUAL_POWER if power is None else power, "--power", hypothesis.alpha), parameters)


def solve(goal: Goal, grid: Plan, execution: Execution, resumed: Callable[[AnyScenario], AnyScenario]) -> Plan:
    """Search, once the `grid` is fitted. Returns all that the grid and the searches have asked for.

    `resumed` gives a scenario as the folder has drawn it so far.
    """
    store, catalog = execution.store, execution.setups.catalog
    results = Results(store.folder, store.manifest)
    question = goal.question(grid, _parameters(goal, results, [scenario.name for scenario in grid.methods]))
    question.save(results)
    scenarios = {scenario.name: scenario for scenario in grid.methods}
    methods: dict[AnyScenario, list[Method]] = {scenario: list(found) for scenario, found in grid.methods.items()}
    sizes: dict[Series, int] = {}

    def fit(requests: list[Request]) -> None:
        for request in requests:
            name, settings = question.scenario(request.line, request.value)
            if name not in scenarios and name not in question.refused:
                try:
                    scenario = catalog.generators[request.line.generator].at(name, settings)
                except InputError as error:
                    question.refused[name] = str(error)
                    question.save(results)
                else:
                    scenarios[name] = resumed(scenario)
                    store.add_searched(name, execution.setups.definition(scenarios[name]))
            if name in scenarios:
                series = Series(name, request.method)
                sizes[series] = max(sizes.get(series, 0), request.replicates)
                wanted = {request.method, *(method.name for method in methods.get(scenarios[name], ()))}
                methods[scenarios[name]] = [method for method in grid.all_methods.values() if method.name in wanted]
        plan = replace(grid, methods=methods, sizes=sizes)
        for stage in plan.stages(catalog):
            if next(stage.tasks(store.statuses), None):
                execution.log(grid)
                execution.fit(stage, quietly=True)

    execution.console.print(f"Searching for {goal.factor}.")
    answer(results, question, fit)
    return replace(grid, methods=methods, sizes=sizes)


def _parameters(goal: Goal, results: Results, scenarios: list[str]) -> list[str]:
    """Those named, or else the one coefficient that the study can be about."""
    truths = with_truth(results, scenarios)
    if not truths:
        raise InputError(
            "No data set has a true value, so --solve has no power to find. See that the generator runs, with "
            f"--export {scenarios[0]} 1 data.csv, and that it gives the truth, as in coef={{'treat': effect}}."
        )
    if goal.parameters:
        return list(map(str, among(goal.parameters, truths)))
    slopes = [found for found in truths if found.group == "fixed" and found.name != "(Intercept)"]
    likely = [found for found in slopes if len(truths[found]) > 1] or slopes or list(truths)
    if len(likely) > 1:
        raise InputError(
            f"--solve needs --parameters, to say whose power it is: {', '.join(map(str, likely))}. The fits are stored."
        )
    return [str(likely[0])]
