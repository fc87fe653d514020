# Write the r_*.csv files that ../test_against_r.py reads: `Rscript fit.R`, in this folder.
# Needs the survival and mgcv packages. r_versions.csv records which ones made the files.
library(survival)
suppressMessages(library(mgcv))

visits <- read.csv("visits.csv")
calendar <- read.csv("calendar.csv")
categories <- c("bread", "fruit", "soap")
freeze <- function(table, name, digits) {
  table[] <- lapply(table, function(column) if (is.double(column)) signif(column, digits) else column)
  write.csv(table, paste0("r_", name, ".csv"), row.names = FALSE, quote = FALSE)
}

# One row per subject and period, with what the subject's earlier visits showed.
days <- merge(merge(read.csv("subjects.csv"), calendar), visits, all.x = TRUE)
days <- days[order(days$subject, days$time), ]
days$visited <- !is.na(days$bread)
amounts <- as.matrix(visits[categories])
for (i in seq_len(nrow(days))) {
  earlier <- amounts[visits$subject == days$subject[i] & visits$time < days$time[i], , drop = FALSE]
  days$E_short[i] <- mean(earlier[nrow(earlier), ] == 0)
  days$E_long[i] <- log1p(sum(earlier) / nrow(earlier))
}
seen <- days[days$visited, ]
outcomes <- as.matrix(seen[categories])
kept <- seq(1, nrow(seen), by = 12)  # Predictions are frozen for these visits only, to keep the files small.

cox <- coxph(Surv(time - 1, time, visited) ~ male + E_short + E_long + heat + treat + treat:heat, days,
             ties = "breslow", cluster = subject, control = coxph.control(eps = 1e-12, toler.chol = 1e-14))
freeze(data.frame(term = names(coef(cox)), estimate = coef(cox), std_error = sqrt(diag(vcov(cox)))), "cox", 12)
weight <- exp(-cox$linear.predictors[days$visited])
weight <- weight / mean(weight)

learners <- list(
  glm = function(formula, family, data) glm(formula, family, data, control = list(epsilon = 1e-14, maxit = 100)),
  gam = function(formula, family, data) gam(formula, family, data, method = "REML"),
  bam = function(formula, family, data) bam(formula, family, data, method = "fREML")
)

# Each returns, for every visit, the fitted mean and its standard error.
predicted <- function(learner, left, right, family, data) {
  fitted <- learners[[learner]](reformulate(right, left), family, data)
  result <- predict(fitted, seen, type = "response", se.fit = TRUE)
  list(mean = as.vector(result$fit), se = as.vector(result$se.fit))
}
two_part <- function(category, learner, right) {
  untreated <- seen[seen$treat == 0, ]
  untreated$amount <- untreated[[category]]
  untreated$bought <- as.numeric(untreated$amount > 0)
  chance <- predicted(learner, "bought", right, binomial(), untreated)
  size <- predicted(learner, "amount", right, quasipoisson(), untreated[untreated$bought == 1, ])
  list(mean = chance$mean * size$mean, se = sqrt((chance$se * size$mean)^2 + (size$se * chance$mean)^2))
}
nuisances <- function(learner, treat, outcome) {
  c(list(treat = predicted(learner, "treat", treat, binomial(), calendar)),
    sapply(categories, two_part, learner, outcome, simplify = FALSE))
}
field <- function(fits, name) sapply(fits, `[[`, name)

# effect ~ cat*(1 + heat) + male, with the categories' rows one after another.
terms <- c(t(outer(paste0("cat[", categories, "]"), c("", ":heat"), paste0)), "male")
design <- do.call(rbind, lapply(seq_along(categories), function(k) {
  block <- matrix(0, nrow(seen), length(terms))
  block[, c(2 * k - 1, 2 * k, length(terms))] <- cbind(1, seen$heat, seen$male)
  block
}))
effects <- function(w, propensity, baseline, cluster) {
  instrument <- design * (w * (seen$treat - propensity))
  psi <- rep(0, length(terms))
  for (iteration in 1:50) {
    blipped <- c(outcomes) * exp(-seen$treat * drop(design %*% psi))
    scores <- instrument * (blipped - c(baseline))
    bread <- solve(t(instrument) %*% (design * seen$treat * blipped))
    psi <- psi + drop(bread %*% colSums(scores))
  }
  stopifnot(max(abs(colSums(scores))) < 1e-8)
  meat <- crossprod(rowsum(scores, rep(seen[[cluster]], length(categories))))
  data.frame(cluster, term = terms, estimate = psi, std_error = sqrt(diag(bread %*% meat %*% t(bread))))
}

linear <- field(nuisances("glm", "region + heat + season", "male + E_short + heat + E_long"), "mean")
freeze(data.frame(visit = kept - 1L, weight = weight[kept], linear[kept, ]), "glm", 10)
freeze(do.call(rbind, lapply(c("time", "region", "subject"), function(cluster) rbind(
  cbind(estimator = "dr", effects(weight, linear[, "treat"], linear[, categories], cluster)),
  cbind(estimator = "weighting", effects(weight, linear[, "treat"], 0, cluster)),
  cbind(estimator = "outcome", effects(weight, 0, linear[, categories], cluster)),
  cbind(estimator = "naive", effects(1, mean(seen$treat), 0, cluster))
))), "effects", 12)

smooths <- list(
  additive = c('s(heat, bs = "cr") + s(season, bs = "cr", k = 6)',
               'male + E_short + s(heat, bs = "cr") + s(E_long, bs = "cr", k = 5)'),
  tensor = c("te(heat, season)", "male + E_short + te(heat, E_long)")
)
curves <- estimates <- NULL
for (spec in names(smooths)) {
  gam_fits <- nuisances("gam", smooths[[spec]][1], smooths[[spec]][2])
  means <- field(gam_fits, "mean")
  bam_treat <- predicted("bam", "treat", smooths[[spec]][1], binomial(), calendar)$mean
  curves <- rbind(curves, data.frame(spec, visit = kept - 1L, means[kept, ], se = field(gam_fits, "se")[kept, ],
                                     bam.treat = bam_treat[kept]))
  estimates <- rbind(estimates, cbind(spec, effects(weight, means[, "treat"], means[, categories], "time")))
}
freeze(curves, "gam", 6)
freeze(estimates, "gam_effects", 8)

packages <- c("base", "survival", "mgcv")
freeze(data.frame(package = packages, version = sapply(packages, function(p) format(packageVersion(p)))), "versions")
