# The arguments are the family and the random effects.
needs("GLMMadaptive")
family <- if (arguments[2] == "bernoulli") binomial() else poisson()
random <- as.formula(sprintf("~ %s | id", arguments[3]))
report(fixef(mixed_model(y ~ time + trt, random, data, family, nAGQ = 11))[c("time", "trt")])
