"""What other programs call our families."""

import re
from collections.abc import Collection

from hlik.errors import did_you_mean

# Names are compared in lower case, by their letters and digits alone.
SYNONYMS = {
    "gaussian": ("normal", "linear"),
    "binomial": ("bernoulli", "binary", "logistic", "logit"),
    "nbinom2": ("nb", "nb2", "nbinom", "negbin", "negbinomial", "negativebinomial", "glmernb"),
    "nbinom1": ("nb1", "quasipoisson"),
    "betabinomial": ("quasibinomial",),
    "beta": ("betafamily", "betar"),
    "truncated_poisson": ("truncatedpoisson", "ztpoisson"),
}
BINOMIAL_LINKS = ("probit", "cloglog")
LACKING = re.compile(
    "inversegaussian|tweedie|tw$|.*compois|.*genpois|truncatednbinom|nbinom12|t$|tfamily|student|skewnormal|ordbeta|"
    "weibull|exponential|bell|zi|zeroinfl|hurdle"
)


def family_advice(family: str, known: Collection[str]) -> str:
    """What to write for a family that is spelled as in R or statsmodels."""
    name, _, arguments = family.lower().partition("(")
    name = re.sub("[^a-z0-9]", "", name.rpartition("::")[2])
    if name in BINOMIAL_LINKS:
        return f"That is a link: write family='binomial', link={name!r}."
    if name == "lognormal":
        return "Put log(y) on the formula's left side, with family='gaussian'."
    if LACKING.match(name):
        return "hlik does not have it, but `family` can be your own log-density f(y, eta, ...), in jax.numpy."
    meant = next((ours for ours, theirs in SYNONYMS.items() if name in theirs), name)
    advice = did_you_mean(meant, known)
    if link := re.search(r"""(?:^|link\s*=)\s*["']?([a-z]+)["']?\s*[,)]""", arguments):
        advice += f" The link is a keyword of its own: link={link[1]!r}."
    elif meant == "gamma":
        advice += " Its link is the log, and not the inverse as in R."
    return advice
