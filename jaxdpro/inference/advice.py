"""A sentence on what to try next, from the term that leads a diagnosis."""

import numpy as np

from jaxdpro.inference.terms import Term

NO_CHANGE = "No term stands out, so the diagnosis suggests no change."

RECALIBRATE = (
    "The errors depend on the predictions themselves: they are too confident, or too timid. "
    "Recalibrate them on other rows."
)
OVERALL = "No single term explains it. Compare the mean prediction with the mean outcome."

# For each part of a distribution: with too little of it, and with too much.
_OF_COUNTS = {
    "spread": (
        "The spread is wrong: the counts vary less than the model allows. Try a binomial or "
        "another under-dispersed count as a Likelihood, or test the mean alone with Poisson().",
        "The spread is wrong: the counts are over-dispersed. Try NegativeBinomial, or test the "
        "mean alone with Poisson().",
    ),
    "zeros": (
        "There are fewer zeros than the model allows. Try a hurdle or a truncated count as a "
        "Likelihood.",
        "There are more zeros than the model allows. Try ZeroInflatedPoisson, or a hurdle or "
        "zero-inflated negative binomial as a Likelihood.",
    ),
}
_OF_ANY = {
    "spread": (
        "The spread is wrong: the outcome varies less than the model allows. Give it a free scale.",
        "The spread is wrong: the outcome varies more than the model allows. Give it a free scale.",
    ),
    "skewness": (
        "The skewness is wrong: the outcome leans further to the left than the model allows. Try "
        "{left}, or a skewed distribution as a Likelihood.",
        "The skewness is wrong: the outcome has a longer right tail than the model allows. Try "
        "{right}, or a skewed distribution as a Likelihood.",
    ),
    "tails": (
        "The tails are lighter than the model's. Try a bounded distribution or a mixture as a "
        "Likelihood, or look for an omitted group.",
        "The tails are heavier than the model's. Try {heavy} as a Likelihood, and look for "
        "outliers.",
    ),
}
_TWO_PARTS = (
    "Try a two-part model, with a probit of its own for being at the limit, as a Likelihood."
)
_EXAMPLES = {
    False: {
        "left": "a power of it",
        "right": "its logarithm, Gamma in place of Normal",
        "heavy": "Student's t",
    },
    True: {
        "left": "a hurdle",
        "right": "NegativeBinomial in place of a Poisson",
        "heavy": "a mixture",
    },
}


def on_shape(term: Term, excess: bool, counts: bool) -> str:
    """`excess` says that the data have more of the term's part than the model."""
    if term.columns:
        along = term.name.removeprefix(f"{term.part} along ")
        what = "spread" if term.part == "spread" else f"share of {term.part}"
        return f"The {what} changes along {along}. Let it depend on {along}, in a Likelihood."
    known = {**_OF_ANY, **(_OF_COUNTS if counts else {})}
    if term.part not in known:
        how = "More" if excess else "Fewer"
        return f"{how} rows are at the limit ({term.part}) than the model allows. {_TWO_PARTS}"
    return known[term.part][excess].format(**_EXAMPLES[counts])


def on_mean(term: Term, values: np.ndarray, names: list[str], ordered: bool, several: bool) -> str:
    """`values` has a column for each of the `names`, and then the indexes.

    `several` says whether the model has more than one equation for a mean.
    """
    if not term.columns:
        return (
            "No single term explains it: try a more flexible model, with splines and interactions."
        )
    if term.joint and ordered:
        return (
            f"The slope of {names[term.columns[0]]} differs between thresholds. Try giving it one "
            "for each threshold, as a partial proportional odds model does, or MultinomialLogit."
        )
    if term.joint:
        return f"Try giving {names[term.columns[0]]} a coefficient of its own in each equation."
    if term.ripple:
        first, second = (names[j] for j in term.columns)
        return (
            f"The effects of {first} and {second} depend on each other, and not as a product. Try "
            "an interaction of their splines."
        )
    if len(term.columns) > 1:
        return f"Try adding the interaction {term.name}."
    if term.columns[0] >= len(names):
        return "Try another link function, or powers of the index."
    if len(np.unique(values[:, term.columns[0]])) == 2:
        if several:
            return (
                f"Try giving {term.name} an effect of its own, in each equation or through "
                "interactions."
            )
        return f"Try giving {term.name} a term of its own, or interactions with other covariates."
    return f"Try a more flexible form of {term.name}, such as its square or a spline."
