"""The terms that a diagnosis has for a whole distribution: its spread, its shape and its zeros."""

from typing import Any

import numpy as np

from jaxdpro.core.moments import CLIP, FittedEquations
from jaxdpro.core.projection import linear_form, own_process
from jaxdpro.core.statistic import PartialSums
from jaxdpro.inference.diagnosis.terms import ALONG, SHAPES, Battery, Term
from jaxdpro.models.distributions.components import MASS_SIZE, NAMES
from jaxdpro.runtime.arrays import AnyArray, namespace_of, ratio

# If the estimate takes up all but this share of an equation's total, as σ does of the spread's, the
# rest is another equation's echo and would take its blame.
_OWN_SHARE = 0.2
# With fewer zeros than this, seen or expected, their residuals are too alike for the multipliers.
_FEWEST_AT_MASS = 15
THE_INDEX = "the index"


def equation_totals(hypothesis: FittedEquations) -> tuple[AnyArray, AnyArray]:
    """Each equation's sum of projected residuals, and the share of its variance that is left."""
    form = linear_form(own_process(hypothesis))
    rest = form.contributions(np.ones((form.residuals.shape[1], 1)))[..., 0]
    return rest.sum(1), ratio((rest**2).sum(1), (form.residuals**2).sum(1))


def _mass_is_testable(hypothesis: FittedEquations) -> Any:
    """Whether enough rows are at a distribution's mass, and off it, for the multipliers.

    Its residual is MASS_SIZE · (1 - p) on a row that is at the mass, and -MASS_SIZE · p elsewhere.
    """
    xp = namespace_of(hypothesis)
    used = hypothesis.sampling.present > 0
    residuals = xp.where(used, hypothesis.of_model.residuals[:, -1] / MASS_SIZE, 0)
    seen = (residuals > 0).sum()
    counts = xp.stack([seen, seen - residuals.sum()])
    return xp.minimum(counts.max(), used.sum() - counts.min()) >= _FEWEST_AT_MASS


def with_shapes(
    battery: Battery,
    hypothesis: FittedEquations,
    equations: list[str],
    names: list[str],
    columns: int,
    left: AnyArray,
) -> Battery:
    """The battery on the location alone, with terms for the other equations.

    `names` are the covariates', and the rest of the `columns` are indexes. `left` is the share of
    each equation's variance that the estimate leaves.
    """
    xp = namespace_of(hypothesis)
    count = len(battery.term_of)
    only = np.eye(len(equations))
    terms = list(battery.terms)
    picks = list(range(count))
    masks: list[AnyArray] = [only.sum(0)] * len(battery.kernels)
    masks += [only[0]] * (count - len(battery.kernels))
    term_of = list(battery.term_of)
    family_of = list(battery.family_of)

    def add(term: Term, family: int, mask: AnyArray, *statistics: int) -> None:
        if xp is np and not mask.any():  # a traced program keeps the term, which sums nothing
            return
        terms.append(term)
        picks.extend(statistics)
        masks.extend([mask] * len(statistics))
        term_of.extend([len(terms) - 1] * len(statistics))
        family_of.extend([family] * len(statistics))

    def one_and_slopes(rows: AnyArray) -> AnyArray:
        return xp.vstack([np.ones(len(rows)), rows.T.clip(-CLIP, CLIP)])[:, None]

    for t, part in list(enumerate(equations))[1:]:
        own = only[t] * (t < len(NAMES) or _mass_is_testable(hypothesis))
        add(Term(part, (), part=part), SHAPES, own * (left[t] > _OWN_SHARE), count)
        for j in range(columns) if part not in NAMES[2:] else ():
            name = f"{part} along {names[j] if j < len(names) else THE_INDEX}"
            cosines = len(battery.kernels) + columns + j
            add(Term(name, (j,), part=part), ALONG, own, count + 1 + j, cosines)
    return Battery(
        terms,
        battery.kernels,
        [*battery.features, one_and_slopes],
        np.array(term_of),
        np.array(family_of),
        PartialSums(
            np.array(picks),
            xp.stack(masks, axis=1),
            np.array([not terms[t].columns for t in term_of]),
        ),
    )
