"""Levels that do not nest: linear mixed models exactly, and all others by Laplace's method."""
