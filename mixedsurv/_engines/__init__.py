"""An engine per folder: its likelihood, its fit, and its posterior of the effects."""
