"""From a conditional distribution to equations and their scores."""
