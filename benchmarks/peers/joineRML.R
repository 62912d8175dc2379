# Columns: id, time, marker1, marker2, ..., trt, stop, event.
# Sobol draws have a burn-in of 5 iterations; the default draws have 100 per marker.
needs("joineRML")
markers <- grep("^marker", names(data), value = TRUE)
fixed <- sapply(markers, function(name) reformulate("time", name), simplify = FALSE)
random <- lapply(fixed, function(formula) ~ time | id)
set.seed(0)
report({
  fit <- mjoint(
    fixed, random, Surv(stop, event) ~ trt,
    data = data, timeVar = "time", control = list(type = "sobol")
  )
  c(fit$coefficients$beta[c(FALSE, TRUE)], tail(fit$coefficients$gamma, length(markers)))
})
