"""What is wrong with the model? Many statistics on one set of draws, and which of them fired."""

from jaxdpro.inference.diagnosis.result import Diagnosis as Diagnosis  # older pickles look here
