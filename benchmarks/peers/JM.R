# Columns: id, time, marker1, trt, stop, event.
needs("JM")
subjects <- data[!duplicated(data$id), ]
report({
  marker <- lme(marker1 ~ time, random = ~ time | id, data = data)
  hazard <- coxph(Surv(stop, event) ~ trt, data = subjects, x = TRUE)
  jointModel(marker, hazard, timeVar = "time")$coefficients$alpha
})
