"""Rules for integrals over random effects and over time."""
