"""How large is the misfit? Learn E[e | x] on some rows, and measure it on the others."""
