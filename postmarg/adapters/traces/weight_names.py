"""Which names mark a column of weights, in the conventions of the common tools. Letter case does not matter."""

import math
import re

WEIGHT_WORDS = {"weight", "weights", "wt", "wts", "logweight", "logwt", "logw", "multiplicity"}
WEIGHT_WORDS |= {"logweights", "logwts", "lnweight", "lnweights", "lnw", "lnwt", "wgt", "wgts", "logwgt"}
WEIGHT_QUALIFIERS = {"log", "ln", "log10", "importance", "imp", "is", "psis", "smc", "nested", "ns", "particle"}
WEIGHT_QUALIFIERS |= {"sample", "samples", "sampling", "posterior", "post", "draw", "mcmc", "raw", "new", "old"}
WEIGHT_QUALIFIERS |= {"norm", "normalized", "normalised", "unnormalized", "unnormalised"}
NEGATED = {"neg", "negative", "minus"}


def is_weight(name: str) -> bool:
    """Say whether a column looks like the draws' weights. A name such as birth_weight does not."""
    words = set(re.split(r"[-._ ()]", re.sub(r"(?<=[a-z0])(?=W)", "_", name).casefold())) - {""}
    return words in ({"log", "w"}, {"ln", "w"}) or (
        bool(words & WEIGHT_WORDS) and words <= WEIGHT_WORDS | WEIGHT_QUALIFIERS | NEGATED
    )


def is_numbered_weight(name: str) -> bool:
    """Say whether a column has a name such as weight_1, which a mixture's parameter is as likely to have."""
    return (stem := re.sub(r"[._ ]?\d+$", "", name)) != name and is_weight(stem)


def is_log_weight(name: str) -> bool:
    """Say whether a column that looks like weights holds their logarithms."""
    return bool(re.search(r"log|(?<![a-z])ln", name.casefold()))


def log_weight_unit(name: str) -> float:
    """Return what a column of log weights must be multiplied by, for their natural logs."""
    return (math.log(10) if "log10" in name.casefold() else 1) * (-1 if any(map(name.casefold().count, NEGATED)) else 1)
