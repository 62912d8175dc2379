"""Standard errors, intervals and the printed report."""
