# Writes grids.json from slopes.csv.gz. Run it in this folder.
suppressMessages({library(lmerTest); library(emmeans); library(glmmTMB); library(splines)})
emm_options(lmer.df = "satterthwaite")
d <- read.csv("slopes.csv.gz")
d$count <- round(exp(d$y / 2 + 1))
d$case <- as.integer(d$y > 1.5)
gap <- subset(d, !(arm == "high" & visit == "v1"))
tables <- function(m, specs, ...) {
  means <- emmeans(m, specs, ...)
  list(means = as.data.frame(summary(means)),
       pairs = as.data.frame(summary(pairs(means, reverse = TRUE), infer = TRUE)))
}
linear <- function(formula, specs, data = d, ...) {
  m <- lmer(formula, data)
  c(tables(m, specs, data = data, ...), list(anova = as.data.frame(anova(m))))
}
set.seed(1)
trial <- lmer(y ~ arm * visit + age + (1 | id), d)
counts <- glmmTMB(count ~ arm * sex + t + (1 | id), d, family = poisson)
events <- glmer(case ~ arm + sex + t + (1 | id), d, binomial, control = glmerControl(tolPwrss = 1e-12))
jsonlite::write_json(list(
  factor = linear(y ~ arm * factor(t) + sex + (1 | id), ~ t | arm),
  spline = linear(y ~ arm * bs(t, df = 3) + log(age) + (1 | id), ~ arm),
  square = linear(y ~ sex * arm * age + I(age^2) + visit + (1 | id), ~ arm | sex),
  at = linear(y ~ arm * log(age) + sex * t + (1 | id), ~ arm | age, at = list(age = c(40, 60), sex = "M")),
  nested = linear(y ~ arm + arm:visit + (1 | id), ~ visit | arm, nesting = NULL),
  origin = linear(y ~ 0 + arm + arm:t + (1 | id), ~ arm),
  gap = linear(y ~ arm * visit + (1 | id), ~ arm | visit, gap),
  dunnett = as.data.frame(summary(contrast(emmeans(trial, ~ visit | arm), "trt.vs.ctrl", ref = 2, adjust = "mvt"), infer = TRUE)),
  counts = tables(counts, ~ arm, type = "response"),
  events = tables(events, ~ arm, type = "response")
), "grids.json", digits = 10, na = "null")
