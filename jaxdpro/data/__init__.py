"""Files, formulas and frames to checked arrays; the bundled data set."""
