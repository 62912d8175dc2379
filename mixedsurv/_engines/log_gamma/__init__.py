"""Linear mixed models with one log-gamma component."""
