"""Outcomes and levels: what turns formulas and data into a marginal likelihood."""
