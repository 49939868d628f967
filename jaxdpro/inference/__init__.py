"""The questions that are asked of a fit, each in a file or a folder of its own."""
