"""Random piecewise problems, solved by jaxcomp and by SciPy between their breaks."""
