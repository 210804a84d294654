"""The parameters that stored fits score, and what those fits cannot tell about the study's hypothesis."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator

from harness.store import Results
from harness.summary.hypothesis import USUAL, Hypothesis
from harness.summary.intervals import scored
from harness.summary.rejection import INTERVAL, OWN
from harness.summary.study import Parameter
from hlik.errors import InputError, did_you_mean, listed

MOST_NAMED = 3


def with_truth(results: Results, scenarios: Iterable[str]) -> dict[Parameter, set[float]]:
    """The true values that each parameter has in the scenarios' first data sets."""
    truths: dict[Parameter, set[float]] = defaultdict(set)
    for scenario in scenarios:
        rows = results.estimates(scenario).dropna(subset="truth").drop_duplicates(["group", "parameter"])
        for group, name, truth in zip(rows.group, rows.parameter, rows.truth, strict=True):
            truths[Parameter(group, name)].add(truth)
    return dict(truths)


def among(names: Iterable[str], parameters: Collection[Parameter]) -> list[Parameter]:
    """By the names that the report shows, such as sd(clinic), or else by those in summary.csv."""
    shown = {str(parameter): parameter for parameter in parameters}
    known = {parameter.name: parameter for parameter in reversed(list(parameters))} | shown
    for name in names:
        if name not in known:
            raise InputError(f"These results score no parameter {name!r}. {did_you_mean(name, list(shown))}")
    return list(dict.fromkeys(known[name] for name in names))


def check_hypothesis(hypothesis: Hypothesis, results: Results) -> None:
    """Refuse a null or an alternative that would apply to nothing."""
    if hypothesis.is_of_zero or not (parameters := with_truth(results, results.scenarios)):
        return
    meant = among(hypothesis.parameters, parameters) or parameters
    if all(hypothesis.about(found.group, found.name).is_of_zero for found in meant):
        raise InputError(
            "--null and --alternative apply to none of these parameters: "
            f"{', '.join(map(str, meant))}. An intercept, an SD or another quantity must be named with --parameters, "
            "and an SD or a dispersion needs a null above zero."
        )


def subjects(results: Results) -> list[str]:
    """The parameters that the folder's search or its null is about, which lead unless others are asked for."""
    return results.manifest.get("solve", {}).get("parameters") or list(Hypothesis.of(results.manifest).parameters)


def cautions(results: Results, scenarios: Iterable[str], methods: Collection[str]) -> Iterator[str]:
    """Sentences on the methods whose results do not give the test, or give it only by another route than usual."""
    hypothesis = Hypothesis.of(results.manifest)
    found: dict[tuple[str, Hypothesis], dict[str, dict[str, None]]] = defaultdict(lambda: defaultdict(dict))
    for scenario in scenarios if hypothesis != USUAL else ():
        rows = scored(results.estimates(scenario), hypothesis)
        rows = rows[(rows.basis != OWN) & rows.method.isin(list(methods))]
        for method, group, name, basis in rows[["method", "group", "parameter", "basis"]].drop_duplicates().to_numpy():
            found[basis, hypothesis.about(group, name)][method][str(Parameter(group, name))] = None
    for (basis, test), by_method in found.items():
        alike = defaultdict(list)
        for method, parameters in by_method.items():
            alike[_some(list(parameters))].append(method)
        who = "; ".join(f"{parameters} with {listed(names)}" for parameters, names in alike.items())
        if basis == INTERVAL:
            yield f"The 95% interval decides the test of {who}, since a p-value for zero cannot."
        else:
            needed = "a p-value" if test.null == 0 else "a z or t test"
            yield (
                f"There is no rejection rate for {who}. A test that is {test} takes {needed}. A profile or other "
                "interval serves only two-sided at --alpha 0.05, or one-sided at 0.025."
            )


def _some(names: list[str]) -> str:
    return listed(names[:MOST_NAMED] + [f"{len(names) - MOST_NAMED} more"] * (len(names) > MOST_NAMED))
