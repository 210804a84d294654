"""The parameters that stored fits score, and what those fits cannot tell about the study's hypothesis."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator

from harness.store import Results
from harness.summary.hypothesis import USUAL, Hypothesis
from harness.summary.intervals import scored
from harness.summary.rejection import INTERVAL, LACKING, OWN
from harness.summary.study import Parameter
from harness.summary.text import listed
from hlik.errors import InputError, did_you_mean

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


def cautions(results: Results, scenarios: Iterable[str], methods: Collection[str]) -> Iterator[str]:
    """A sentence for each method whose results do not give the test, or give it only by another route than usual."""
    hypothesis = Hypothesis.of(results.manifest)
    found: dict[tuple[str, str, Hypothesis], dict[str, None]] = defaultdict(dict)
    for scenario in scenarios if hypothesis != USUAL else ():
        rows = scored(results.estimates(scenario), hypothesis)
        rows = rows[(rows.basis != OWN) & rows.method.isin(list(methods))]
        for method, group, name, basis in rows[["method", "group", "parameter", "basis"]].drop_duplicates().to_numpy():
            found[method, basis, hypothesis.about(group, name)][str(Parameter(group, name))] = None
    for (method, basis, test), parameters in found.items():
        names = list(parameters)
        subject = listed(names[:MOST_NAMED] + [f"{len(names) - MOST_NAMED} more"] * (len(names) > MOST_NAMED))
        if basis == INTERVAL:
            yield f"{method} tests {subject} by its 95% interval here, since its p-value cannot give this test."
        elif basis == LACKING:
            needed = (
                "a p-value and an estimate" if test.null == 0 else "a z or t interval, and no p-value of another test"
            )
            yield (
                f"{method} has no rejection rate for {subject}: its stored results do not give a test {test}. That "
                f"takes {needed}. An interval of another kind, with no p-value or its own, serves two-sided at "
                "--alpha 0.05 or one-sided at 0.025."
            )
