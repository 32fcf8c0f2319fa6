"""Rewrites of a traced field that leave its values as they are."""
