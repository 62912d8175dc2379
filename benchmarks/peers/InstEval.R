needs("lme4")
report(coef(summary(lmer(y ~ service + (1 | s) + (1 | d) + (1 | dept), data)))[, 1])
