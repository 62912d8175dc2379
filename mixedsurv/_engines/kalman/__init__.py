"""Linear mixed models with a process, by a Kalman filter."""
