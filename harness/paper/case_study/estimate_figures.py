"""Figures 4 and 6 and Supplementary Figure 4: the methods' estimates side by side."""

from pathlib import Path

import numpy as np
import pandas as pd

from harness.paper.case_study.plan import size_label
from harness.paper.case_study.stored_fits import TERM_LABELS, StoredFits, floats
from harness.paper.case_study.style import TRUTH, finish, method_colour, method_label
from harness.report import style
from harness.report.parts import FigureFile
from harness.report.row_panels import POOLED
from harness.summary.measures import Z_95

TEN_PERCENT = np.log(1.1)


def fixed_effects(stored: StoredFits, folder: Path) -> FigureFile:
    cases, methods = stored.one_factor_cases, ("hl11", "agh0", "agh9")
    figure = style.new_figure(style.PAGE_WIDTH, 2.1 + 0.8 * len(cases))
    panels = figure.subplots(3, 6, sharey=True).ravel()
    for column, (panel, (name, truth)) in enumerate(zip(panels, stored.truth.coef.items(), strict=True)):
        for shift, method in zip((-0.24, 0, 0.24), methods, strict=True):
            fits = [stored.estimates.get((*case, method)) for case in cases]
            value, se = floats([(fit.coef[column], fit.se[column]) if fit else (None, None) for fit in fits]).T
            rows, colour = np.arange(len(cases)) + shift, method_colour(method)
            panel.hlines(rows, value - Z_95 * se, value + Z_95 * se, color=colour, linewidth=0.9)
            panel.plot(value, rows, POOLED, markersize=2, color=colour, label=method_label(method))
        panel.axvline(truth, **TRUTH)
        panel.set_title(TERM_LABELS[name], fontsize=6.8)
        panel.locator_params(axis="x", nbins=3)
    panels[0].set_yticks(range(len(cases)), [f"{size_label(size)}, {factor}" for size, factor in cases])
    panels[0].set_ylim(len(cases) - 0.5, -0.5)
    caption = (
        "Estimates on the log scale with 95% confidence intervals, by sample and by the model's grouping factor. "
        "Each coefficient has its own scale. The data have both factors, so neither model is the true one."
    )
    return finish(figure, folder, "4", "Fixed effects in the one-factor models", caption)


def facility_effects(stored: StoredFits, size: float, folder: Path, number: str = "6") -> FigureFile:
    effects = pd.DataFrame({m: fit.facility_effects for m, fit in stored.by_method(size, "facility").items()})
    effects["truth"] = floats(stored.truth.facility_effects)[effects.index.astype(int)]
    ours, name = effects.pop("hl11"), method_label("hl11")
    rows = (effects.shape[1] + 1) // 2
    figure = style.new_figure(style.PAGE_WIDTH, 0.4 + 1.75 * rows)
    pairs = figure.subplots(rows, 4).reshape(-1, 2)
    for (scatter, agreement), (method, theirs) in zip(pairs, effects.items(), strict=False):
        label, colour = ("Truth", style.MUTED) if method == "truth" else (method_label(method), method_colour(method))
        dots = {"s": 3, "color": colour, "alpha": 0.6, "linewidths": 0}
        scatter.axline((0, 0), slope=1, color=style.RULE, zorder=0)
        scatter.scatter(ours, theirs, **dots)
        correlation = f"r = {ours.corr(theirs):.4f}" if ours.std() * theirs.std() > 0 else "no spread"
        scatter.set(title=f"{label}: {correlation}", xlabel=name, ylabel=label)

        gap = theirs - ours
        agreement.scatter((ours + theirs) / 2, gap, **dots)
        agreement.axhline(gap.mean(), color=style.INK, linewidth=0.6)
        for limit in gap.mean() + Z_95 * gap.std() * np.array([-1, 1]):
            agreement.axhline(limit, color=style.INK, linewidth=0.6, linestyle=":")
        within = f"{(gap.abs() <= TEN_PERCENT).sum()} of {len(gap)} within 10%"
        agreement.set(title=within, xlabel="Mean of the two", ylabel=f"{label} − {name}")
        agreement.locator_params(axis="y", nbins=5)
        agreement.yaxis.set_major_formatter(lambda value, _: style.tick_text(round(value, 12)))
    for unused in pairs[effects.shape[1] :].ravel():
        unused.remove()
    caption = (
        f"Each method's predicted facility effects (log relative risks), and the true ones, against those of {name}. "
        "Beside each scatter is its Bland-Altman plot, on its own scale, with the mean difference and 95% limits of "
        "agreement. “Within 10%” counts the facilities whose two relative risks differ by a factor of at most 1.1. "
        "A facility with few deaths is shrunk towards zero by every method, however large its true effect."
    )
    title = f"Facility effects in the {size_label(size)} sample, at σ facility {stored.truth.sd['facility']}"
    return finish(figure, folder, number, title, caption)


def posterior_densities(stored: StoredFits, size: float, folder: Path) -> FigureFile:
    from scipy.stats import gaussian_kde

    fits = stored.by_method(size, "facility")
    figure = style.new_figure(style.PAGE_WIDTH, 2.6)
    panels = figure.subplots(1, 3)
    for j, (panel, draws) in enumerate(zip(panels, floats(fits["nuts"].potassium_draws), strict=True), 1):
        grid = np.linspace(draws.min(), draws.max(), 200)
        panel.fill_between(grid, gaussian_kde(draws)(grid), color=style.RULE, label="NUTS density")
        for method, width in (("nuts", 0.8), ("agh9", 2.4), ("hl11", 0.9)):
            if method in fits:
                value = float(floats(fits[method].coef)[j])
                panel.axvline(value, color=method_colour(method), linewidth=width, label=method_label(method))
        panel.axvline(stored.truth.coef[f"potassium{j}"], **TRUTH)
        panel.set(xlabel=TERM_LABELS[f"potassium{j}"], ylim=(0, None))
    panels[0].set_ylabel("Posterior density")
    caption = (
        "Kernel density estimates of the marginal posteriors in the model with facility effects. Likelihood estimates "
        "aim at a mode, so they part from the posterior mean where a density is skewed."
    )
    title = f"Posterior of the potassium spline in the {size_label(size)} sample"
    return finish(figure, folder, "S4", title, caption)
