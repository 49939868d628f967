"""Test a lasso logit that scikit-learn has fitted."""

import numpy as np
from sklearn.linear_model import LogisticRegression

import jaxdpro as jd

generator = np.random.default_rng(0)
x = generator.normal(size=(500, 20))
treated = generator.logistic(size=500) < x[:, 0] - x[:, 1]

lasso = LogisticRegression(C=0.5, l1_ratio=1, solver="saga", max_iter=1000, random_state=0)
print(jd.spec_test(jd.from_sklearn(lasso.fit(x, treated), x, treated)))
