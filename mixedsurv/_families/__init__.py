"""Responses, baselines and effect distributions, one object each."""
