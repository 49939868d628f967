"""A sentence on what to try next, from the terms that lead a diagnosis."""

import numpy as np

from jaxdpro.fitting.fitted import Fitted
from jaxdpro.inference.diagnosis.directions import Direction
from jaxdpro.inference.diagnosis.subgroups import Subgroup
from jaxdpro.inference.diagnosis.terms import LINK, Term
from jaxdpro.models.distributions.components import NAMES
from jaxdpro.models.families.mixed import EXOGENEITY
from jaxdpro.runtime.arrays import AnyArray

_MOST_ROWS = 20_000
# A direction that has this correlation with an index is that index.
_SAME_DIRECTION = 0.9


def _zeros_explain_more(fitted: Fitted) -> bool:
    """Whether, around the fitted means, a zero-inflated Poisson is likelier than a mixed one."""
    from scipy import optimize, special, stats

    rows = slice(0, fitted.design.n, max(fitted.design.n // _MOST_ROWS, 1))
    y = np.asarray(fitted.sample.y)[rows]
    weights = np.asarray(fitted.sample.weights)[rows]
    means = np.asarray(fitted.estimate.fitted)[rows]

    def inflated(log_odds: float) -> float:
        extra = special.expit(log_odds)
        logs = np.log1p(-extra) + stats.poisson.logpmf(y, means / (1 - extra))
        return -weights @ np.where(y == 0, np.logaddexp(np.log(extra), logs), logs)

    def mixed(log_size: float) -> float:
        size = np.exp(log_size)
        return -weights @ stats.nbinom.logpmf(y, size, size / (size + means))

    losses = [optimize.minimize_scalar(loss, bounds=(-10, 10)).fun for loss in (inflated, mixed)]
    return bool(losses[0] < losses[1])


def _culprit(fitted: Fitted, found: list[Term], excess: dict[str, bool]) -> Term:
    """Which of a distribution's significant terms is the cause, and not an echo of another.

    `found` is strongest first, and `excess` says of which parts the data have too much.
    A wrong location widens the spread where it errs, and a spread that varies fattens the tails.
    For a plain density the reverse does not happen. For a count it does, since its shape changes
    with its mean, and the strongest term is taken.
    """
    specific = [term for term in found if not term.is_general] or found
    if len(excess) == len(NAMES):
        return min(specific, key=lambda term: (bool(term.part), not term.columns))
    first = specific[0]
    by_name = {term.name: term for term in specific}
    if first.name == "tails":
        first = next((term for term in specific if term.name != "tails"), first)
    rivals = ("spread", "zeros")
    is_count = fitted.model.outcome == "count"
    both = all(part in by_name and excess[part] for part in rivals)
    if is_count and both and first.name in NAMES + rivals and fitted.estimate.fitted is not None:
        return by_name[rivals[_zeros_explain_more(fitted)]]
    return first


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


def _on_shape(term: Term, excess: bool, counts: bool) -> str:
    """Advice on a distribution's shape. `excess` says that the data have more of the part."""
    if term.columns:
        along = term.name.removeprefix(f"{term.part} along ")
        what = "spread" if term.part == "spread" else f"share of {term.part}"
        return f"The {what} changes along {along}. Let it depend on {along}, in a Likelihood."
    known = {**_OF_ANY, **(_OF_COUNTS if counts else {})}
    if term.part not in known:
        how = "More" if excess else "Fewer"
        return f"{how} rows are at the limit ({term.part}) than the model allows. {_TWO_PARTS}"
    return known[term.part][excess].format(**_EXAMPLES[counts])


def _plainest(term: Term, values: np.ndarray, names: list[str]) -> Term:
    """A direction that is the model's own index is the link."""
    if term.pattern is None or isinstance(term.pattern, Subgroup):
        return term
    along = term.pattern.of(values[:, term.columns])
    indexes = values[:, len(names) :].T
    if any(abs(np.corrcoef(along, index)[0, 1]) > _SAME_DIRECTION for index in indexes):
        return Term(LINK, (len(names),))
    return term


def column_before_link(found: list[Term], values: np.ndarray, names: list[str]) -> list[Term]:
    """The significant terms, strongest first. A column that is all but the index is the plainer."""
    if not found or found[0] != Term(LINK, (len(names),)) or values.shape[1] != len(names) + 1:
        return found
    for j in np.flatnonzero(abs(np.corrcoef(values.T)[-1, :-1]) > _SAME_DIRECTION):
        if (column := Term(names[j], (int(j),))) in found:
            return [column, *(term for term in found if term != column)]
    return found


def product_before_direction(found: list[Term], names: list[str], smoothed: set[str]) -> list[Term]:
    """Beside a spline, which takes the square, a bend along two columns is just their product."""
    if not found or not isinstance(found[0].pattern, Direction):
        return found
    columns = tuple(sorted(found[0].columns))
    product = Term(":".join(names[j] for j in columns), columns)
    if product not in found or smoothed.isdisjoint(names[j] for j in columns):
        return found
    return [product, *(term for term in found if term != product)]


def _on_mean(term: Term, values: np.ndarray, names: list[str], ordered: bool, several: bool) -> str:
    """Advice on the mean. `values` has a column for each of the `names`, and then the indexes.

    `several` says whether the model has more than one equation for a mean.
    """
    if not term.columns:
        return (
            "No single term explains it: try a more flexible model, with splines and interactions."
        )
    if term.pattern:
        text = term.pattern.text([names[j] for j in term.columns])
        if isinstance(term.pattern, Subgroup):
            return f"The model is off in the subgroup with {text}. Try adding its indicator."
        return f"The residuals bend along {text}. Try adding a curve in that sum, such as a spline."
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


def _on_either_equation(found: list[Term], values: np.ndarray, names: list[str]) -> str:
    term = next((term for term in found if not term.is_general), None)
    if term is None:
        return _on_mean(found[0], values, names, False, False)
    if not term.part:
        where = "" if term.pattern else f" along {term.name}"
        return f"The form is wrong{where}. {_on_mean(term, values, names, False, False)}"
    name = names[term.columns[0]]
    if term.part == EXOGENEITY:
        return (
            f"The random intercept is correlated with {name}, whose effects within and between the "
            f"groups differ. Add the groups' means of {name}, or use fixed effects."
        )
    return (
        f"The hazards are not proportional: the effect of {name} changes over time. Stratify on "
        "it, or split the follow-up and let its effect differ between the parts."
    )


def _on_instruments(fitted: Fitted, term: Term, names: list[str]) -> str | None:
    """An instrument's own term would give up its exclusion, so it is never advised."""
    encoder = fitted.design.encoder
    named = {names[j] for j in term.columns if j < len(names)}
    if named.isdisjoint(encoder.columns[j] for j in encoder.excluded):
        return None
    regressors = ", ".join(encoder.columns[j] for j in encoder.endogenous)
    return (
        f"The error depends on an instrument, through {term.name}. Either that instrument is not "
        f"valid, or the effect of {regressors} is not one constant slope. Try its square, or its "
        "interaction with a control, each with an instrument of the same form."
    )


def advice_on(
    fitted: Fitted,
    found: list[Term],
    totals: AnyArray | None,
    values: np.ndarray,
    names: list[str],
    several: bool,
) -> str:
    """The advice for the significant terms, which are `found` with the strongest first.

    `totals` are a distribution's sums of projected residuals. The rest is as for `_on_mean`.
    """
    if not found:
        return "No term stands out, so the diagnosis suggests no change."
    found = [_plainest(term, values, names) for term in found]
    specific = next((term.name for term in found if not term.is_general), None)
    if own := fitted.own_advice(specific):
        return own
    if fitted.model.second_equation:
        return _on_either_equation(found, values, names)
    if totals is None:
        slopes = [term for term in found if term.joint and term.columns]
        patterns = [term for term in found if term.pattern]
        term = found[0]
        if term.is_general:  # a kernel cannot name what it sees
            term = [*slopes * term.joint, *patterns, term][0]
        if on_instruments := _on_instruments(fitted, term, names):
            return on_instruments
        return _on_mean(term, values, names, fitted.model.ordered, several)
    parts = zip(fitted.model.equation_names, totals, strict=True)
    excess = {part: bool(total > 0) for part, total in parts}
    term = _culprit(fitted, found, excess)
    if not term.part:
        where = "" if term.pattern else f" along {term.name}"
        start = "" if term.is_general else f"The location is wrong{where}. "
        return start + _on_mean(term, values, names, False, False)
    return _on_shape(term, excess[term.part], fitted.model.outcome == "count")
