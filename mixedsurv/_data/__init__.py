"""Validation of what users pass: frames, columns, targets and cluster ids."""
