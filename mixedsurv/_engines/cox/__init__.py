"""Cox's partial likelihood, with nested effects and autoregressive frailties."""
