"""The changes to a formula that could answer one term of a diagnosis, simplest first."""

from collections.abc import Iterator
from itertools import combinations

from jaxdpro.inference.refinement.drafts import QUANTILES, Change, Draft, Product, Variable
from jaxdpro.inference.terms import Term

# Degrees of freedom of a spline on its own, and on each side of an interaction.
_ALONE, _CROSSED = (4, 8, 12), (2, 3, 5)


def _spline(variable: Variable, freedom: int) -> str:
    """Natural and cubic: it is straight past the data, so that new rows can be predicted.

    `df` spreads the knots over the distinct values. Where rows are heaped, as in years of school,
    that would give a few outliers a knot of their own, so the rows' quantiles are written out.
    """
    ends = variable.quantiles[::QUANTILES]
    knots = sorted(
        {float(f"{q:.6g}") for q in variable.quantiles[:: QUANTILES // freedom] if q not in ends}
    )
    knots = [knot for knot in knots if ends[0] < knot < ends[1]]
    size = f"df={min(freedom, variable.values - 1)}"
    if knots:
        size = f"knots=[{', '.join(f'{knot:g}' for knot in knots)}]"
    return f"cr({variable.number}, {size}, constraints='center')"


def _forms(variable: Variable, draft: Draft) -> set[str]:
    """What a spline of it takes the place of. The user's own squares stay."""
    if variable.number is None:
        return {variable.text}
    splines = {_spline(variable, freedom) for freedom in (*_ALONE, *_CROSSED)}
    square = (f"I({variable.number} ** 2)",)
    is_basis = sum([variable] == of for of in draft.made_of.values()) > 1
    is_itself = variable.number == f"I({variable.text[1:-1]})"  # written between braces
    own = {*square} if square not in draft.original else set()
    return {variable.number, *splines, *own, *[variable.text] * (is_basis or is_itself)}


def _replacing(added: list[Product], sets: list[list[Variable]], draft: Draft) -> Change:
    """The new terms, in place of those that are other forms of the same `sets` of variables."""

    def is_form(term: Product, variables: list[Variable]) -> bool:
        forms = (_forms(variable, draft) for variable in variables)
        return len(term) == len(variables) and all(of.intersection(term) for of in forms)

    kept = [sorted(term) for term in added]
    removed = (t for t in draft.terms if sorted(t) not in kept and any(is_form(t, s) for s in sets))
    return Change(tuple(term for term in added if not draft.has(term)), tuple(removed))


def _of_one(variable: Variable, draft: Draft) -> Iterator[Change]:
    if variable.number is not None:
        yield _replacing([(f"I({variable.number} ** 2)",)], [], draft)
        for freedom in _ALONE:
            yield _replacing([(_spline(variable, freedom),)], [[variable]], draft)


def _of_a_ripple(pair: list[Variable], draft: Draft) -> Iterator[Change]:
    numbers = [variable for variable in pair if variable.number is not None]
    freedoms = list(_CROSSED) if numbers else []
    if len(numbers) == 1:  # a curve that the formula has is never made coarser
        has = [f for f in (*_ALONE, *_CROSSED) if draft.has((_spline(numbers[0], f),))]
        freedoms = sorted({max([freedom, *has]) for freedom in freedoms})
    for freedom in freedoms:
        term = tuple(v.text if v.number is None else _spline(v, freedom) for v in pair)
        if len(numbers) == 2:
            yield _replacing([term], [pair], draft)
        else:  # each level's curve is a departure from the base level's, which must have one too
            yield _replacing([(_spline(numbers[0], freedom),), term], [numbers, pair], draft)


def _changes(variables: list[Variable], local: bool, draft: Draft) -> Iterator[Change]:
    texts = tuple(variable.text for variable in variables)
    if len(variables) == 1:
        yield from _of_one(variables[0], draft)
        return
    yield _replacing([texts], [], draft)
    if len(variables) == 3:
        yield _replacing([*combinations(texts, 2), texts], [], draft)
    elif len(variables) == 2 and (local or draft.has(texts)):
        yield from _of_a_ripple(variables, draft)


def proposals(term: Term, names: list[str], draft: Draft) -> list[Change]:
    """There are none for a kernel, the link, a slope or a shape. A factor is taken whole."""
    columns = [draft.made_of.get(names[j]) if j < len(names) else None for j in term.columns]
    if term.joint or term.part or not columns or None in columns:
        return []
    factors = list(dict.fromkeys(variable for column in columns for variable in column or ()))
    distinct = {variable.number or variable.text: variable for variable in reversed(factors)}
    variables = [variable for variable in factors if variable in distinct.values()]
    local = term.ripple or len(variables) != len(columns)
    return [change for change in dict.fromkeys(_changes(variables, local, draft)) if change.added]
