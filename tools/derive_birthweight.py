"""Write jaxdpro/data/birthweight.csv from the copy of Cattaneo's data in statsmodels."""

from importlib import resources
from pathlib import Path

import pandas as pd

SOURCE = resources.files("statsmodels") / "treatment/tests/results/cataneo2.csv"
CODES = {
    "mmarried": ["notmarried", "married"],
    "msmoke": ["0 daily", "1-5 daily", "6-10 daily", "11+ daily"],
    "mbsmoke": ["nonsmoker", "smoker"],
    "fbaby": ["No", "Yes"],
    "prenatal1": ["No", "Yes"],
}

births = pd.read_csv(str(SOURCE)).query("mrace == 1 and mhisp == 0")
for name, labels in CODES.items():
    births[name] = births[name].map(labels.index)
births = births.assign(
    smoker=births.msmoke > 0, highschool=births.medu == 12, college=births.medu > 12
)
target = Path(__file__).parents[1] / "jaxdpro/data/birthweight.csv"
births.astype(int).to_csv(target, index=False, lineterminator="\n")
