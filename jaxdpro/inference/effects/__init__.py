"""What effect does the fitted propensity score imply?"""

from jaxdpro.inference.effects.result import Effects as Effects  # older pickles look here
