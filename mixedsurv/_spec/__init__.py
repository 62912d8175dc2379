"""What a model is: outcomes, predictors, levels, smooths and priors."""
