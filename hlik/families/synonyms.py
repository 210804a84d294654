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
    "truncated_nbinom2": ("truncatednbinom2", "truncatednbinom", "ztnb"),
    "student_t": ("t", "tfamily", "student", "studentt", "scat"),
    "tweedie": ("tw",),
    "ordinal": ("cumulative", "clm", "clmm", "polr", "ocat", "orderedmodel", "proportionalodds"),
    "piecewise": ("piecewiseexponential", "pwe", "pwexp"),
}
BINOMIAL_LINKS = ("probit", "cloglog")
LACKING = re.compile(
    "inversegaussian|.*compois|.*genpois|truncatednbinom1|nbinom12|skewnormal|ordbeta|bell|loglogistic"
)
WITH_ZEROS = re.compile("zi|zeroinfl|hurdle")


def family_advice(family: str, known: Collection[str]) -> str:
    """What to write for a family that is spelled as in R or statsmodels."""
    name, _, arguments = family.lower().partition("(")
    name = re.sub("[^a-z0-9]", "", name.rpartition("::")[2])
    if name in BINOMIAL_LINKS:
        return f"That is a link: write family='binomial', link={name!r}."
    if WITH_ZEROS.match(name):
        return "Name the family of the other values, and add zero='~1'. With a truncated family, that is a hurdle."
    if name.startswith("cox"):
        return "hlik has no Cox model. The nearest is family='piecewise', with several `cuts`."
    if LACKING.match(name):
        return "hlik does not have it, but `family` can be your own log-density f(y, eta, ...), in jax.numpy."
    meant = next((ours for ours, theirs in SYNONYMS.items() if name in theirs), name)
    advice = did_you_mean(meant, known)
    if link := re.search(r"""(?:^|link\s*=)\s*["']?([a-z]+)["']?\s*[,)]""", arguments):
        advice += f" The link is a keyword of its own: link={link[1]!r}."
    elif meant == "gamma":
        advice += " Its usual link is the log. For the inverse, as in R, add link='inverse'."
    return advice
