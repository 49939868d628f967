"""The built-in families. A line here exports one, and names it on the command line."""

from jaxdpro.models.binary import Cloglog as Cloglog
from jaxdpro.models.binary import Logit as Logit
from jaxdpro.models.binary import Probit as Probit
from jaxdpro.models.fractional import FractionalLogit as FractionalLogit
from jaxdpro.models.gamma import Gamma as Gamma
from jaxdpro.models.hetprobit import HetProbit as HetProbit
from jaxdpro.models.meanvariance import MeanVariance as MeanVariance
from jaxdpro.models.multinomial import MultinomialLogit as MultinomialLogit
from jaxdpro.models.negative_binomial import NegativeBinomial as NegativeBinomial
from jaxdpro.models.normal import Normal as Normal
from jaxdpro.models.ordered import OrderedLogit as OrderedLogit
from jaxdpro.models.ordered import OrderedProbit as OrderedProbit
from jaxdpro.models.poisson import Poisson as Poisson
from jaxdpro.models.quantile import Quantile as Quantile
from jaxdpro.models.regression import Linear as Linear
from jaxdpro.models.tobit import Tobit as Tobit
from jaxdpro.models.zero_inflated import ZeroInflatedPoisson as ZeroInflatedPoisson
