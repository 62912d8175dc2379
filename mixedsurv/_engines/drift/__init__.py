"""Joint models whose markers drift: the Kalman filter within the marginal engine's integrals."""
