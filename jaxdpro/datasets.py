"""The data set of the paper's application."""

from importlib import resources as _resources

import pandas as _pd

__all__ = ["birthweight"]


def birthweight() -> _pd.DataFrame:
    """Births to 3,754 white, non-Hispanic mothers in Pennsylvania.

    The data are Cattaneo's (2010) excerpt from Almond, Chay and Lee (2005), as distributed with
    statsmodels. Every column is numeric. `bweight` is in grams; `msmoke` is 0, 1, 2 or 3 for none,
    1 to 5, 6 to 10, and 11 or more cigarettes a day; `smoker` is `msmoke > 0`; `highschool` is
    `medu == 12`; `college` is `medu > 12`.

    Returns:
        A new frame.

    References:
        Cattaneo (2010), <https://doi.org/10.1016/j.jeconom.2009.09.023>.

    Example:
        >>> births = jd.datasets.birthweight()
        >>> births.groupby("smoker").bweight.mean().round().to_dict()
        {0: 3469.0, 1: 3179.0}
    """
    with (_resources.files("jaxdpro.data") / "birthweight.csv").open() as stream:
        return _pd.read_csv(stream)
