"""Rewrite a traced field in ways that leave its values as they are."""
