"""The one-page summary of a fit. It is laid out once, then set as text or as HTML."""

from collections.abc import Callable
from typing import Self

import numpy as np
import pandas as pd

from hlik.parameters import DISPERSION, ZERO, Kind
from hlik.result.display.layout import Table, prose
from hlik.result.estimates import PredictorEstimates
from hlik.result.fitted import FittedModel
from hlik.result.inference import wald
from hlik.result.inference.cautions import large_sample_wald
from hlik.result.inference.intervals import shows_profile
from hlik.result.inference.main_effects import conditions, interaction_note
from hlik.result.inference.tables import as_ratios, coef_table, threshold_table, variance_table
from hlik.result.other_effects import other_effects
from hlik.result.parameters import estimates
from hlik.result.prediction.curve import ReferenceRange, RiskCurve
from hlik.result.text import brief_names, df_text, number, p_text, percent, printable, span_text, stretch_text

STATUS_TEXT = {
    "converged": "converged",
    "boundary": "boundary (an estimate is at the edge of its range)",
    "separated": "separated (a coefficient has no finite estimate)",
    "not_converged": "NOT CONVERGED (do not rely on these numbers)",
}
# By predictor, the title of its coefficients and what exp of one is called. The family says that of the mean's.
HEADINGS = {"": ("Fixed effects", None), ZERO: ("Zeros", "odds ratio"), DISPERSION: ("Dispersion", "ratio")}


class Summary(str):
    """The summary as text. A notebook shows its `facts`, `tables`, `warnings` and `notes` as HTML."""

    facts: dict[str, str]
    tables: list[Table]
    warnings: list[str]
    notes: list[str]

    @classmethod
    def of(cls, fit: FittedModel, level: float) -> Self:
        facts = {name: printable(fact) for name, fact in _facts(fit).items()}
        held = conditions(fit.design)
        tables = [_variances(fit, level), _thresholds(fit, level)]
        for name in fit.design.predictors:
            tables += [_coefficients(fit, level, name), _joint_tests(fit.predictor(name), name)]
        tables.insert(3, _smooths(fit))
        tables = [table for table in tables if table.rows]
        warnings, notes = list(map(printable, fit.warnings)), list(map(printable, _notes(fit, level, held)))
        blocks = ["\n".join(f"{name + ':':<12}{fact}" for name, fact in facts.items())]
        blocks += [table.text() for table in tables]
        blocks += [prose("Warning: ", warnings), prose("Note: ", notes)]
        summary = cls("\n\n".join(filter(None, blocks)))
        summary.facts, summary.tables, summary.warnings, summary.notes = facts, tables, warnings, notes
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        from hlik.result.display.html import render

        return render("summary.html", summary=self)


def curve_sentences(curve: RiskCurve, found: ReferenceRange) -> list[str]:
    """The reference range, how well its ends are known, and the curve's notes."""

    def stretch(ends: tuple[float, float]) -> str:
        return stretch_text(*ends, ends[0] == curve.span[0], ends[1] == curve.span[1])

    low, high = found.band
    sentences = [
        f"Against {curve.variable} = {curve.reference:g}, the {curve.measure} stays between {low:g} and {high:g} "
        f"from {found}.",
        f"The whole {percent(curve.level)} interval is within that band from {stretch(found.narrowest)}, and part of "
        f"it from {stretch(found.widest)}.",
    ]
    if set(found.widest) & set(curve.span):
        sentences.append("An end marked 'or below' or 'or above' is only where the curve stops.")
    return [printable(sentence) for sentence in (*sentences, *curve.notes)]


def curve_text(curve: RiskCurve, found: ReferenceRange) -> str:
    return f"Reference range of {printable(curve.variable)}: {found}\n{prose('  ', curve_sentences(curve, found))}"


def _facts(fit: FittedModel) -> dict[str, str]:
    rows = f"{fit.n:,}"
    if left_out := len(fit.rows.used) - fit.n:
        counts = ", ".join(f"{column}: {count:,}" for column, count in fit.missing.items() if count)
        cause = "for missing values" if fit.rows.given_weights is None else "for missing values or weights of zero"
        rows += f" used, {left_out:,} left out {cause}" + f" ({counts})" * bool(counts)
    facts = {
        "Formula": " ".join(fit.formula.split()),
        **{name.capitalize(): _part_text(fit, name) for name in fit.design.parts},
        "Family": f"{fit.family}, {fit.link} link",
        **({"Residuals": f"correlated, as {term}"} if (term := fit.design.residual_term) else {}),
        **({"Effects": "; ".join(effects)} if (effects := _distribution_texts(fit)) else {}),
        "Method": fit.method,
        "Status": STATUS_TEXT[fit.status],
        "Rows": rows,
    }
    if fit.rows.times is not None:
        start, stop = fit.rows.times.T
        facts["Events"] = f"{fit.rows.y.sum():,.0f}, in a total time at risk of {number((stop - start).sum())}"
    if fit.rows.given_weights is not None:
        role = "as precisions" if fit.distribution.weights_are_precisions else "multiplying the log-density"
        facts["Weights"] = f"{fit.design.weights or 'an array'}, {'as trials' if fit.rows.proportions else role}"
    if fit.solver != "dense":
        facts["Solver"] = _solver_text(fit)
    if fit.solution.likelihood is None:
        facts["Sampler"] = ", ".join(f"{name} {value:.4g}" for name, value in fit.diagnostics.items())
    else:
        facts["Criteria"] = f"log-likelihood {fit.loglik:.3f} ({fit.criterion}), AIC {fit.aic:.2f}, BIC {fit.bic:.2f}"
    return facts


def _distribution_texts(fit: FittedModel) -> list[str]:
    known = other_effects(fit)
    return [
        f"of {factor}, {known[factor].distribution.describe(known[factor].values) if factor in known else name}"
        for factor, name in fit.design.distributions.items()
    ]


def _part_text(fit: FittedModel, name: str) -> str:
    family = fit.distribution
    zeros = "a zero (a hurdle)" if family.zero_model == "hurdle" else "an extra zero"
    meaning = (
        f"the logit of the probability of {zeros}" if name == ZERO else f"the log of the {family.dispersion_label}"
    )
    return f"{' '.join(fit.design.keywords[name].split())}, for {meaning}"


def _solver_text(fit: FittedModel) -> str:
    errors = fit.monte_carlo_error
    if not errors:
        return fit.solver
    listed = estimates(fit.solution, fit.design.names, fit.variance_parameters)
    shares = [errors[one.label] / se for one, _, se in listed if one.label in errors and se > 0]
    sizes = [f"at most {max(shares):.2g} SE in an estimate"] if shares else []
    sizes += [f"{errors['loglik']:.2g} in the log-likelihood"] if "loglik" in errors else []
    return f"{fit.solver}, so approximate: Monte Carlo error {', '.join(sizes)}"


def _variances(fit: FittedModel, level: float) -> Table:
    rows, profiled = [], shows_profile(fit, level)
    for (one, _, _), row in zip(fit.variance_components, variance_table(fit, level).itertuples(), strict=True):
        label, levels = row.parameter, ""
        if one.kind is Kind.SD:
            others = f" and {len(one.effects) - 1} more" if len(one.effects) > 1 else ""
            label, levels = f"SD of {row.Index}{others}", f"{row.levels:,}"
        elif one.kind is Kind.CORRELATION:
            label = f"{one.title.capitalize()} of {one.effects[0]} and {one.effects[1]}"
            if one.title != "correlation":  # other pairs share it
                label = f"{one.title.capitalize()}, within {fit.all_effects[one.effects[0]]}"
        elif one.kind is Kind.STRUCTURE:
            label = f"{one.title.capitalize()}, within {fit.all_effects[one.effects[0]]}"
        interval = span_text(row.lower, row.upper) if profiled or row.lower > 0 or np.isfinite(row.upper) else "-"
        rows.append([printable(label), levels, number(row.estimate), number(row.se), interval])
    heading = f"{percent(level)} {'profile' if profiled else 'Wald'} interval"
    return Table("Variance components", ["Levels", "Estimate", "SE", heading], rows)


def _thresholds(fit: FittedModel, level: float) -> Table:
    rows = []
    for row in threshold_table(fit, level).itertuples() if fit.design.categories else ():
        cells = [number(row.estimate), number(row.se), span_text(row.lower, row.upper)]
        rows.append([printable(row.Index), *(["-", "-", "separated"] if np.isinf(row.se) else cells)])
    return Table("Thresholds", ["Estimate", "SE", f"{percent(level)} interval"], rows)


def _coefficients(fit: FittedModel, level: float, predictor: str) -> Table:
    table, (title, measure) = coef_table(fit, level, predictor), HEADINGS[predictor]
    columns: list[tuple[str, Callable[..., str], list[str]]] = [
        ("Estimate", number, ["estimate"]),
        ("SE", number, ["se"]),
        ("t" if "df" in table else "z", lambda z: "-" if np.isnan(z) else f"{z:.2f}", ["z"]),
        ("p", p_text, ["p_value"]),
    ]
    if "df" in table:
        columns.insert(2, ("df", df_text, ["df"]))
    if measure := measure or fit.distribution.ratio_name:
        table = table.assign(**as_ratios(table))
        columns.append((measure.capitalize(), lambda ratio: number(ratio, 3), ["ratio"]))
    columns.append((f"{percent(level)} interval", span_text, ["lower", "upper"]))
    design = fit.predictor(predictor).design
    table = table.drop([design.names[j] for j in design.smooth_columns], errors="ignore")
    rows, labels = [], brief_names(table.index)
    for name, row in table.to_dict("index").items():
        cells = [write(*(row[key] for key in keys)) for _, write, keys in columns]
        if name in fit.predictor(predictor).separated:
            cause = "at its limit" if predictor else "separated"
            first = "-inf" if row["estimate"] < 0 else "+inf" if row["estimate"] > 0 else "-"
            cells = [first, *["-"] * (len(cells) - 2), cause]
        rows.append([printable(labels[name]), *cells])
    return Table(title, [heading for heading, _, _ in columns], rows)


def _joint_tests(fit: PredictorEstimates, predictor: str) -> Table:
    """Only for terms of several columns: the test of a single column is its z or t."""
    tests, labels = wald.own_column_tests(fit), brief_names(fit.design.terms)
    labels |= {term: f"{labels[term]} (at {where})" for term, where in conditions(fit.design).items()}
    title = "Joint Wald tests" + f" in {predictor}" * bool(predictor)
    wide = [term for term, own in fit.design.terms.items() if len(own) > 1 and own[0] not in fit.design.smooth_columns]
    return tests_table(title, tests.loc[wide], labels)


def _smooths(fit: FittedModel) -> Table:
    tests = wald.smooth_table(fit)
    table = tests_table("Smooth terms", tests, brief_names(tests.index))
    rows = [[name, f"{edf:.2f}", *cells] for (name, *cells), edf in zip(table.rows, tests["edf"], strict=True)]
    return Table(table.title, ["edf", *table.header], rows)


def tests_table(title: str, tests: pd.DataFrame, labels: dict[str, str]) -> Table:
    rows = []
    for row in tests.itertuples():
        cells = [number(row.statistic), str(row.df)]
        if "F" in tests:
            cells = [number(row.F), str(row.df), df_text(row.df_denominator)]
        rows.append([printable(labels[row.Index]), *cells, p_text(row.p_value)])
    return Table(title, ["F", "df", "Denominator df", "p"] if "F" in tests else ["Chi-square", "df", "p"], rows)


def _notes(fit: FittedModel, level: float, held: dict[str, str]) -> list[str]:
    notes = [note for note in fit.notes if note not in fit.warnings]
    if fit.separated:
        notes.append("A term with a separated column has no Wald test. Use lr_test against a fit without the term.")
    if categories := fit.design.categories:
        order = " < ".join(map(str, categories if len(categories) < 10 else (*categories[:3], "...", categories[-1])))
        notes.append(f"The categories are {order}. A positive coefficient favours the higher ones.")
    if fit.rows.times is not None and DISPERSION in fit.design.parts:
        notes.append("Where a term also changes the shape, its hazard ratio depends on the time. See survival_curve().")
    if fit.design.smooths:
        notes.append("A smooth with an edf of 1 is a straight line. Its test is that it is flat. See effect_plot().")
    notes += fit.errors.notes
    notes += interaction_note(held) + large_sample_wald(fit)
    if fit.solution.likelihood is None:
        notes.append("SE is the posterior SD. Intervals and tests take the posterior to be normal.")
    elif shows_profile(fit, level):
        notes.append("Intervals are from the profile likelihood, and p-values from Wald tests.")
    elif fit.status != "not_converged" and len(table := variance_table(fit, level)):
        notes.append(_wald_note(table))
    return notes


def _wald_note(variances: pd.DataFrame) -> str:
    doubt = "They are rough for a variance component."
    if not (np.isfinite(variances["upper"]) & (variances["lower"] != 0)).all():
        doubt = "Near the edge of a parameter's range, they are taken to the edge or left out."
    advice = "For the profile likelihood, call confint(), or pass --intervals profile."
    return f"These are Wald intervals, from standard errors. {doubt} {advice}"
