"""Is my model for a propensity score, or any conditional moment, correctly specified?

The public interface is what `__all__` lists here and in `jaxdpro.core` and `jaxdpro.datasets`.
"""

import importlib as _importlib
import typing as _typing

from jaxdpro._errors import FitError, InputError, JaxdproWarning
from jaxdpro._version import __version__

if _typing.TYPE_CHECKING:
    from jaxdpro import core, datasets
    from jaxdpro.batch.groups import spec_test_by
    from jaxdpro.batch.results import BatchResult
    from jaxdpro.batch.simulation import simulate
    from jaxdpro.batch.stacked import spec_test_batch
    from jaxdpro.data.files import read_data
    from jaxdpro.fitting.fit import fit
    from jaxdpro.fitting.from_sklearn import from_sklearn
    from jaxdpro.fitting.from_statsmodels import from_statsmodels
    from jaxdpro.fitting.penalties import lasso, ridge
    from jaxdpro.fitting.result import Fit
    from jaxdpro.inference.diagnosis import Diagnosis, diagnose
    from jaxdpro.inference.effects import Effects, treatment_effects
    from jaxdpro.inference.link import link_test
    from jaxdpro.inference.result import SpecResult
    from jaxdpro.inference.single_index import SingleIndexResult, single_index_test
    from jaxdpro.inference.specification import spec_test
    from jaxdpro.models.binary import Cloglog, Logit, Probit
    from jaxdpro.models.hetprobit import HetProbit
    from jaxdpro.models.meanvariance import MeanVariance
    from jaxdpro.models.moments import Moments
    from jaxdpro.models.multinomial import MultinomialLogit
    from jaxdpro.models.ordered import OrderedLogit, OrderedProbit
    from jaxdpro.models.poisson import Poisson
    from jaxdpro.models.propensity import Propensity
    from jaxdpro.models.quantile import Quantile
    from jaxdpro.models.regression import Linear, Regression
    from jaxdpro.report.stored import read_result

# Names are imported on first use, so that `jaxdpro --help` need not wait for JAX.
_HOMES = {
    "batch.groups": ("spec_test_by",),
    "batch.results": ("BatchResult",),
    "batch.simulation": ("simulate",),
    "batch.stacked": ("spec_test_batch",),
    "data.files": ("read_data",),
    "fitting.fit": ("fit",),
    "fitting.from_sklearn": ("from_sklearn",),
    "fitting.from_statsmodels": ("from_statsmodels",),
    "fitting.penalties": ("lasso", "ridge"),
    "fitting.result": ("Fit",),
    "inference.diagnosis": ("Diagnosis", "diagnose"),
    "inference.effects": ("Effects", "treatment_effects"),
    "inference.link": ("link_test",),
    "inference.result": ("SpecResult",),
    "inference.single_index": ("SingleIndexResult", "single_index_test"),
    "inference.specification": ("spec_test",),
    "models.binary": ("Cloglog", "Logit", "Probit"),
    "models.hetprobit": ("HetProbit",),
    "models.meanvariance": ("MeanVariance",),
    "models.moments": ("Moments",),
    "models.multinomial": ("MultinomialLogit",),
    "models.ordered": ("OrderedLogit", "OrderedProbit"),
    "models.poisson": ("Poisson",),
    "models.propensity": ("Propensity",),
    "models.quantile": ("Quantile",),
    "models.regression": ("Linear", "Regression"),
    "report.stored": ("read_result",),
}

__all__ = [
    "BatchResult",
    "Cloglog",
    "Diagnosis",
    "Effects",
    "Fit",
    "FitError",
    "HetProbit",
    "InputError",
    "JaxdproWarning",
    "Linear",
    "Logit",
    "MeanVariance",
    "Moments",
    "MultinomialLogit",
    "OrderedLogit",
    "OrderedProbit",
    "Poisson",
    "Probit",
    "Propensity",
    "Quantile",
    "Regression",
    "SingleIndexResult",
    "SpecResult",
    "__version__",
    "core",
    "datasets",
    "diagnose",
    "fit",
    "from_sklearn",
    "from_statsmodels",
    "lasso",
    "link_test",
    "read_data",
    "read_result",
    "ridge",
    "simulate",
    "single_index_test",
    "spec_test",
    "spec_test_batch",
    "spec_test_by",
    "treatment_effects",
]


def __getattr__(name: str) -> _typing.Any:
    if name in ("core", "datasets"):
        return _importlib.import_module(f"jaxdpro.{name}")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(_importlib.import_module(f"jaxdpro.{home}"), name)
    raise AttributeError(f"module 'jaxdpro' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
