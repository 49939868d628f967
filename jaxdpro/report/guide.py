"""What is true of every result of a kind. A result alone says it; a report says it once."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

NO_PROOF = "The test can miss a departure, so this is no proof of the specification."
FROM_BELOW = (
    "The misfit is the root mean square of E[residual | x]. It is estimated from below: what "
    "cannot be learnt from these rows is not counted, so the truth may be larger."
)
LOCATION_ALONE = "Only the location is measured, and not the distribution's spread or shape."
ONLY_THESE_SUBGROUPS = (
    "The bounds are on mean errors in the subgroups that were looked at. They say nothing of a "
    "smaller subgroup, of one with another shape, or of a single row."
)
AFTER_A_SEARCH = (
    "A p-value that follows a search on the same rows is too large, and is no test. A holdout "
    "gives an honest one."
)
IGNORES_THE_SEARCH = "Errors and intervals from a refined model do not allow for the search."
NEVER_EXACT = (
    "A flexible learner is never exactly right, so enough rows will reject it. Judge it by the "
    "size of its misfit."
)
CROSS_FITTED = (
    "Cross-fitted predictions depend on the other folds' outcomes, so a p-value for them is a "
    "guide and not exact."
)
CAUSAL = "The estimates are causal only if the covariates leave no confounding."
HELD_FIXED = (
    "The draws hold given predictions fixed, so the errors and intervals leave out the learner's "
    "own variance and bias. They may be too wide or too narrow."
)
OUTCOMES_FIXED = (
    "The draws hold the outcome's predictions fixed. That is valid if they were cross-fitted, and "
    "too narrow if a flexible learner made them for its own rows."
)
UNSEEN_SHIFT = (
    "The shift is the weighted effect less a doubly robust one, whose outcome model is learnt from "
    "the score's own columns. It cannot see a confounder that is not among them, or a pattern in "
    "them that both models miss."
)


class Topic(NamedTuple):
    """A paragraph of a report's guide. Its `caveats` are said only if a result has said them."""

    heading: str
    text: str
    caveats: tuple[str, ...] = ()


TOPICS = {
    "test": Topic(
        "Test",
        "Sant'Anna and Song's test asks whether the residuals have mean zero at every value of the "
        "covariates. It rejects a model whose statistic is beyond 95% of the bootstrap draws. "
        "Not being rejected is no proof of the specification, since the test can miss a departure.",
    ),
    "misfit": Topic(
        "Misfit",
        f"{FROM_BELOW} Its units are the residual's: probabilities, for a treatment. The figure "
        "shows mean residuals along the variables where they stand out most, so some pattern shows "
        "even for a true model.",
    ),
    "equivalence": Topic(
        "Largest error",
        "On a large sample every model is rejected, and on a small one none is. So the mean "
        "residual is bounded in many subgroups: the tails and bands of each variable, and the rows "
        "in a tail of two. A model is good enough if the upper bound is an error that does not "
        "matter to you.",
        (ONLY_THESE_SUBGROUPS,),
    ),
    "diagnosis": Topic(
        "Diagnosis",
        "Many terms are tried at once, and the adjusted p-values allow for that. The smallest of "
        "them gives the verdict. In the figure, a curve that leaves its band shows where the "
        "residuals drift from zero.",
    ),
    "refinement": Topic(
        "Refinement",
        "The term that the diagnosis names is added, and the model is fitted again, until it "
        "passes.",
        (AFTER_A_SEARCH, IGNORES_THE_SEARCH),
    ),
    "predictions": Topic(
        "Given predictions", "", (NEVER_EXACT, CROSS_FITTED, HELD_FIXED, OUTCOMES_FIXED)
    ),
    "effects": Topic(
        "Effects",
        "Rows are weighted by their fitted probabilities, and intervals are bootstrap percentiles. "
        f"{CAUSAL} A standardised difference above 0.1, the dashed line, is commonly read as poor "
        "balance.",
    ),
    "shift": Topic("Shift", "", (UNSEEN_SHIFT,)),
    "confidence": Topic(
        "Confidence set",
        "The parameter is held at one value after another, and the set has those that the test "
        "does not reject. Unlike the usual interval, it holds however weak the instruments are.",
    ),
}
CAVEATS = (NO_PROOF, FROM_BELOW, CAUSAL, *(c for topic in TOPICS.values() for c in topic.caveats))


def guide_to(kinds: Collection[str], said: Collection[str]) -> Iterator[tuple[str, str]]:
    """A heading and a paragraph for each kind of result that a report has."""
    for kind, (heading, text, caveats) in TOPICS.items():
        sentences = [text] * (kind in kinds) + [caveat for caveat in caveats if caveat in said]
        if sentences:
            yield heading, " ".join(sentences).strip()
