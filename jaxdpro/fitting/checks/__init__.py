"""What can be wrong with a fit, with a user's function, or with an optimizer."""
