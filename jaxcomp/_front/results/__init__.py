"""The result of a solve, and the reports of its failure."""
