"""Formulas and filters, which are code, evaluated on data, which never are."""
