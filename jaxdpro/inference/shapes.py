"""The terms of a distribution's diagnosis: which of its equations each statistic looks at."""

from typing import Any

import numpy as np

from jaxdpro.core.equations import Hypothesis
from jaxdpro.core.pipeline import Choice
from jaxdpro.core.process import make_process
from jaxdpro.inference.terms import ALONG, CLIP, KERNEL_TERMS, SHAPES, Battery, Term
from jaxdpro.models.distributions.components import MASS_SIZE, NAMES
from jaxdpro.runtime.arrays import AnyArray, namespace_of, ratio

# If the estimate takes up all but this share of an equation's total, as σ does of the spread's, the
# rest is another equation's echo and would take its blame.
_OWN_SHARE = 0.2
# With fewer zeros than this, seen or expected, their residuals are too alike for the multipliers.
_FEWEST_AT_MASS = 15
THE_INDEX = "the index"


def totals(hypothesis: Hypothesis) -> tuple[AnyArray, AnyArray]:
    """Each equation's sum of projected residuals, and the share of its variance that is left."""
    residuals, directions, loadings = make_process(hypothesis)[:3]
    rest = residuals - (loadings @ directions.sum(1)[..., None])[..., 0]
    return rest.sum(1), ratio((rest**2).sum(1), (residuals**2).sum(1))


def _mass_is_testable(hypothesis: Hypothesis) -> Any:
    """Its residual is MASS_SIZE · (1 - p) on a row that is at the mass, and -MASS_SIZE · p else."""
    xp, used = namespace_of(hypothesis), hypothesis.sampling.present > 0
    residuals = xp.where(used, hypothesis.equations.residuals[:, -1] / MASS_SIZE, 0)
    seen = (residuals > 0).sum()
    counts = xp.stack([seen, seen - residuals.sum()])
    return xp.minimum(counts.max(), used.sum() - counts.min()) >= _FEWEST_AT_MASS


def with_shapes(
    battery: Battery, hypothesis: Hypothesis, equations: list[str], names: list[str], columns: int
) -> Battery:
    """The battery on the location alone, with terms for the other equations.

    `names` are the covariates', and the rest of the `columns` are indexes.
    """
    xp, count, only = namespace_of(hypothesis), len(battery.term_of), np.eye(len(equations))
    terms, picks = list(battery.terms), list(range(count))
    masks: list[AnyArray] = [only.sum(0)] * len(KERNEL_TERMS)
    masks += [only[0]] * (count - len(KERNEL_TERMS))
    term_of, family_of = list(battery.term_of), list(battery.family_of)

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

    left = totals(hypothesis)[1]
    for t, part in list(enumerate(equations))[1:]:
        own = only[t] * (t < len(NAMES) or _mass_is_testable(hypothesis))
        add(Term(part, (), part=part), SHAPES, own * (left[t] > _OWN_SHARE), count)
        for j in range(columns) if part not in NAMES[2:] else ():
            name = f"{part} along {names[j] if j < len(names) else THE_INDEX}"
            cosines = len(KERNEL_TERMS) + columns + j
            add(Term(name, (j,), part=part), ALONG, own, count + 1 + j, cosines)
    return Battery(
        terms,
        battery.kernels,
        [*battery.features, one_and_slopes],
        np.array(term_of),
        np.array(family_of),
        Choice(
            np.array(picks),
            xp.stack(masks, axis=1),
            np.array([not terms[t].columns for t in term_of]),
        ),
    )
