"""Predictions from fitted models."""
