"""Frames, formulas and arrays to a checked design; and the bundled data set."""
