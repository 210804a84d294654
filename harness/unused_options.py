"""No option is accepted and then ignored. One that would change the answer is refused, and any other gets a note."""

from argparse import Namespace

from harness.plugins.catalog import Catalog
from harness.run import options
from harness.solve.question import Question
from harness.store import Results, manifest, rivals
from harness.summary.hypothesis import Hypothesis
from hlik import InputError

WHAT = {"scenario", "methods", "replicates", "seed", "against"}
REPORT = {"title", "reference", "show", "parameters"}
TEST = {"alpha", "null", "alternative"}
SOLVE = {"solve", "power"}
FITTING = {"retry", "refit", "case_study", "case_study_extras"}
HOW = {"plugin", "jobs", "timeout", "scheduler", "keep_going", "results", "reports", "no_figures"}
FOLDER = {"results", "plugin"} | WHAT | TEST | SOLVE  # `check_against_folder` goes on with these
# By action: the options that it uses, and those that it can do without.
USED_AND_HARMLESS = {
    "run": (WHAT | REPORT | TEST | SOLVE | FITTING | HOW, set()),
    "case_study": (
        {"seed", "retry", "case_study", "case_study_extras", "results", "reports", "no_figures"} | REPORT,
        {"jobs", "plugin"},
    ),
    "list": ({"scenario", "methods", "plugin"}, WHAT | TEST | SOLVE | HOW),
    "figures": (FOLDER | REPORT | {"reports"}, HOW),
    "replay": ({"scenario", "seed", "plugin", "results", "pdb"}, WHAT | TEST | SOLVE | HOW),
    "export": ({"scenario", "seed", "plugin", "results", "pdb"}, WHAT | TEST | SOLVE | HOW),
    "export_estimates": (FOLDER - TEST - SOLVE - {"against"}, TEST | SOLVE | HOW | {"against"}),
    "publish": (FOLDER, HOW),
    "merge": ({"results", "reports", "plugin", "no_figures"} | REPORT | TEST, HOW),
}


def check_unused(arguments: Namespace, action: str) -> list[str]:
    """Refuse what the action cannot honour, and return notes on what makes no difference to it."""
    used, harmless = USED_AND_HARMLESS[action]
    values = {name: getattr(arguments, name) for name in sorted(WHAT | REPORT | TEST | SOLVE | FITTING | HOW | {"pdb"})}
    given = [name for name, value in values.items() if value is not None and value is not False and value != []]
    where = "in a run" if action == "run" else f"with {_flag(action)}"
    unused = dict.fromkeys((name for name in given if name not in used), where)
    if action == "run" and arguments.scheduler is not None and "jobs" in given:
        harmless, unused["jobs"] = {"jobs"}, "with --scheduler"
    if arguments.no_figures and "no_figures" in used:
        harmless = harmless | {"reports"}
        for_report = {"reports"} | REPORT - ({"title"} if action == "run" else set())  # a run stores the title
        if {"null", "alternative", "solve"} & used & set(given):
            for_report -= {"parameters"}
        unused |= {name: "with --no-figures" for name in given if name in for_report}
    if action == "figures" and {"show", "methods"} <= set(given):
        unused["methods"] = "with --figures and --show"
    for name, place in unused.items():
        if name not in harmless:
            raise InputError(f"{_flag(name)} cannot be used {place}. See --help.")
    return [f"Note: {_flag(name)} has no effect {place}." for name, place in unused.items()]


def check_against_folder(arguments: Namespace, action: str, results: Results, catalog: Catalog) -> None:
    """An action on a whole folder takes the options of the run that made it, but none that ask for something else."""
    seed = results.manifest["seed"]
    if arguments.seed not in (None, seed):
        raise InputError(f"{results.folder} holds results for seed {seed}, not {arguments.seed}.")
    if action == "export_estimates":
        return
    question = Question.of(results)
    stored: dict[str, object] = {"against": None}
    stored |= {"solve": question and question.factor, "power": question and question.power}
    if arguments.against is not None and (other := rivals.place(results.folder, results.manifest)):
        stored["against"] = arguments.against if other.resolve() == arguments.against.resolve() else other
    if action == "publish":
        stored |= {name: getattr(Hypothesis.of(results.manifest), name) for name in TEST}
    for name, value in sorted(stored.items()):
        if (given := getattr(arguments, name)) not in (None, value):
            raise InputError(
                f"{results.folder} was not run with {_flag(name)} {given}. "
                f"Run the study with it, and without {_flag(action)}."
            )
    leaves_out = {}
    if arguments.scenario is not None:
        leaves_out["scenario"] = set(results.scenarios) - set(
            options.stored_scenarios(arguments.scenario, results, catalog)
        )
    if arguments.methods is not None and action != "figures":
        bases = manifest.bases(results.manifest)
        leaves_out["methods"] = bases.keys() - set(options.stored_methods(arguments.methods, bases, "--methods"))
    if arguments.replicates not in (None, question and question.replicates):
        leaves_out["replicates"] = {r for r in results.gather([])["replicate"].to_pylist() if r > arguments.replicates}
    for name, left_out in leaves_out.items():
        if left_out:
            raise InputError(
                f"{_flag(action)} covers all of {results.folder}, but {_flag(name)} leaves out {min(left_out)}. "
                f"Go without {_flag(name)}."
            )


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"
