"""The frailty model by its full likelihood: the Cox engine's model on the marginal engine's integrals."""
