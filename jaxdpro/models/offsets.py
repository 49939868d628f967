"""Offsets: a column that enters a built-in family's index with the coefficient 1."""

import copy

from jaxdpro._errors import InputError
from jaxdpro.models.base import Model
from jaxdpro.models.contract import is_built_in
from jaxdpro.models.multinomial import MultinomialLogit


def with_offset(model: Model) -> Model:
    """The same family, for an x whose last column is an offset. It moves a mean, not a spread."""
    if isinstance(model, MultinomialLogit) or not is_built_in(model):
        raise InputError(
            f"{model!r} has no one index that an offset is known to enter. Take offset(...) away "
            "from the column, and add it where it belongs in a function of your own."
        )
    shifted = copy.copy(model)
    shifted._offsets = 1
    return shifted
