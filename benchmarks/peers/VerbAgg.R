needs("lme4")
report(coef(summary(
  glmer(y ~ Anger + Gender + btype + situ + (1 | id) + (1 | item), data, binomial)
))[1:2, 1])
