"""Is the lower quartile of birth weight linear in these covariates?"""

import jaxdpro as jd

births = jd.datasets.birthweight()
fit = jd.fit(jd.Quantile(0.25), "bweight ~ smoker + mage + nprenatal", births)
print(fit, jd.diagnose(fit), sep="\n\n")
