"""The built-in families. A line here exports one, and names it on the command line."""

from jaxdpro.models.families.distributions import Gamma as Gamma
from jaxdpro.models.families.distributions import NegativeBinomial as NegativeBinomial
from jaxdpro.models.families.distributions import Normal as Normal
from jaxdpro.models.families.distributions import Tobit as Tobit
from jaxdpro.models.families.distributions import ZeroInflatedPoisson as ZeroInflatedPoisson
from jaxdpro.models.families.means import FractionalLogit as FractionalLogit
from jaxdpro.models.families.means import Linear as Linear
from jaxdpro.models.families.means import MeanVariance as MeanVariance
from jaxdpro.models.families.means import Poisson as Poisson
from jaxdpro.models.families.means import Quantile as Quantile
from jaxdpro.models.families.survival import Cox as Cox
from jaxdpro.models.families.treatments import Cloglog as Cloglog
from jaxdpro.models.families.treatments import HetProbit as HetProbit
from jaxdpro.models.families.treatments import Logit as Logit
from jaxdpro.models.families.treatments import MultinomialLogit as MultinomialLogit
from jaxdpro.models.families.treatments import OrderedLogit as OrderedLogit
from jaxdpro.models.families.treatments import OrderedProbit as OrderedProbit
from jaxdpro.models.families.treatments import Probit as Probit
