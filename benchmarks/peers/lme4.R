needs("lme4")
report(coef(summary(
  lmer(y ~ log_time + root_time + female + low_cd4 + (1 + time | id), data)
))[c("female", "low_cd4"), 1])
