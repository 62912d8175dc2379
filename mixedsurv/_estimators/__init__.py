"""One thin module per estimator."""
