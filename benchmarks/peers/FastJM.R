# Columns: id, time, marker1, marker2, ..., trt, stop, event.
# The hazard has a coefficient per random effect. Only the markers' slopes are comparable.
needs("FastJM")
markers <- grep("^marker", names(data), value = TRUE)
visits <- data[c("id", "time", markers)]
subjects <- data[!duplicated(data$id), c("id", "trt", "stop", "event")]
fixed <- lapply(markers, function(name) reformulate("time", name))
random <- lapply(markers, function(name) ~ time | id)
report({
  fit <- mvjmcs(visits, subjects, fixed, random, Surv(stop, event) ~ trt, print.para = FALSE)
  fit$beta[c(FALSE, TRUE)]
})
