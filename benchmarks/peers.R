# Times one of R's peers on a CSV file, and prints "CPU-seconds loglik megabytes".
# Usage: Rscript peers.R <case> <file> [kind K]
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[2])
set.seed(1)

cases <- list(
  flexmix_grid = list(needs = "flexmix", repeats = 1, run = function() {
    g <- exp(mean(log(data$height)))
    max(sapply(round(seq(-3, 3, 0.1), 1), function(lambda) {
      # Scaled so that the Jacobian is 1, and the likelihood is the raw response's.
      u <- log(data$height / g)
      data$t <- g * (if (lambda == 0) u else expm1(lambda * u) / lambda)
      model <- FLXMRglmfix(fixed = ~age, varFix = TRUE)
      fit <- try(flexmix(t ~ 1 | boy, data, k = 8, model = model,
                         control = list(minprior = 0)), silent = TRUE)
      if (inherits(fit, "try-error")) -Inf else fit@logLik
    }))
  }),
  flexmix_poisson = list(needs = "flexmix", repeats = 1, run = function() {
    model <- FLXMRglmfix(family = "poisson", fixed = ~ x1 + x2 + x3 + x4 + x5)
    flexmix(y ~ 1 | g, data, k = 4, model = model, control = list(minprior = 0))@logLik
  }),
  flexmix_starts = list(needs = "flexmix", repeats = 1, run = function() {
    kind <- arguments[3]
    model <- FLXMRglmfix(fixed = if (kind == "slopes") ~treated else ~ x + treated,
                         varFix = kind != "separate")
    max(replicate(20, {
      fit <- try(flexmix(if (kind == "slopes") y ~ x | g else y ~ 1 | g, data,
                         k = as.integer(arguments[4]), model = model, control = list(minprior = 0),
                         concomitant = if (kind == "masses") FLXPmultinom(~w)), silent = TRUE)
      if (inherits(fit, "try-error")) -Inf else {
        # Past the bound that we put on the ratio of the sigmas, the likelihood has no maximum.
        sigma <- parameters(fit)["sigma", ]
        if (max(sigma) > 20 * min(sigma)) -Inf else fit@logLik
      }
    }))
  }),
  lmer_slope = list(needs = "lme4", repeats = 2, run = function() {
    logLik(lmer(y ~ x1 + x2 + x3 + x4 + x5 + (x1 | g), data, REML = FALSE))
  }),
  lme_ar1 = list(needs = "nlme", repeats = 2, run = function() {
    logLik(lme(y ~ x1 + x2 + x3 + x4 + x5, data, ~ 1 | g, corAR1(form = ~ t | g), method = "ML"))
  }, setup = function() data <<- data[order(data$g, data$t), ]),
  lme_varexp = list(needs = "nlme", repeats = 2, run = function() {
    logLik(lme(y ~ x1 + x2 + x3 + x4 + x5, data, ~ 1 | g, weights = varExp(form = ~x1),
               method = "ML"))
  }),
  lmer_nested = list(needs = "lme4", repeats = 2, run = function() {
    logLik(lmer(y ~ x1 + x2 + x3 + x4 + x5 + (1 | g) + (1 | half), data, REML = FALSE))
  }),
  glmer = list(needs = "lme4", repeats = 1, run = function() {
    glmer(y ~ x1 + x2 + x3 + x4 + x5 + (1 | g), data, family = poisson, nAGQ = 25)
  }, loglik = function(fit) {
    # With more than one node, lme4 measures from the saturated model.
    logLik(fit) + sum(dpois(data$y, data$y, log = TRUE))
  }),
  car_lmer = list(needs = c("car", "lme4"), repeats = 5, setup = function() {
    mixed <<- lmer(height ~ age + (1 | boy), data, REML = FALSE)
  }, run = function() powerTransform(mixed)$lambda, loglik = function(lambda) {
    data$t <- bcPower(data$height, lambda, jacobian.adjusted = TRUE)
    logLik(lmer(t ~ age + (1 | boy), data, REML = FALSE))
  })
)

case <- cases[[arguments[1]]]
for (package in case$needs) {
  if (!suppressMessages(require(package, character.only = TRUE, quietly = TRUE))) {
    cat("missing", package, "\n")
    quit()
  }
}
if (!is.null(case$setup)) case$setup()
before <- sum(gc(reset = TRUE)[, 2])
seconds <- Inf
for (i in seq_len(case$repeats)) {
  seconds <- min(seconds, sum(system.time(value <- case$run())[1:2]))
}
memory <- gc()
megabytes <- sum(memory[, ncol(memory)]) - before
cat(seconds, sprintf("%.4f", if (is.null(case$loglik)) value else case$loglik(value)), megabytes, "\n")
