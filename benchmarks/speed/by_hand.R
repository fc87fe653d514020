# The whole analysis in R, with the sandwich variance: FOLDER MODE.
# MODE gam is the paper's recipe (coxph and gam with their defaults); bam is tuned for speed.
suppressMessages(for (name in c("data.table", "survival", "mgcv")) library(name, character.only = TRUE))
folder <- commandArgs(TRUE)[1]
tuned <- commandArgs(TRUE)[2] == "bam"
timed <- function(stage, code) cat(sprintf("stage %s %.3f\n", stage, system.time(code, gcFirst = FALSE)[["elapsed"]]))

timed("read", {
  tables <- sapply(c("visits", "calendar", "subjects"), \(n) fread(sprintf("%s/%s.csv", folder, n)), simplify = FALSE)
  categories <- scan(file.path(folder, "categories.txt"), "", quiet = TRUE)
})

timed("history", {
  calendar <- tables$calendar[order(region, time)]
  calendar[, c("treat", "day", "region") := .(1 * (mobility < -45), rowid(region), factor(region))]
  calendar[, R7 := head(frollmean(c(numeric(7), treat), 7)[-(1:6)], -1), by = region]
  visits <- tables$visits[order(subject, time)]
  amounts <- as.matrix(visits[, ..categories])
  after <- visits[, .(subject, time = time + 1L, E_short = rowMeans(amounts == 0), spent = rowSums(amounts))]
  after[, E_long := log1p(cumsum(spent) / seq_along(spent)), by = subject]
  days <- merge(tables$subjects[, region := factor(region)], calendar, by = "region", allow.cartesian = TRUE)
  days <- merge(after[days, on = c("subject", "time"), roll = Inf, nomatch = NULL], visits, all.x = TRUE,
                by = c("subject", "time"))
  came <- !is.na(days[[categories[1]]])
  seen <- days[came]
})

timed("visit", {
  x <- model.matrix(~ region + R7 + male + E_long + E_short + treat +
                      treat:(hday + D_lkdn + hyper + R7 + lkdn + male + E_long + E_short), days)[, -1]
  y <- Surv(days$day - 1, days$day, came)
  gamma <- if (tuned) {
    agreg.fit(x, y, NULL, NULL, NULL, coxph.control(), NULL, "breslow", NULL, resid = FALSE)$coefficients
  } else {
    coef(coxph(y ~ x, timefix = FALSE))
  }
  weights <- drop(exp(-x[came, ] %*% gamma))
})

predicted <- function(formula, family, data) {
  model <- if (tuned) bam(formula, family, data, discrete = TRUE, nthreads = 2) else gam(formula, family, data)
  as.numeric(predict(model, seen, "response"))
}

timed("treat", residual <- seen$treat - predicted(treat ~ region + hday + lkdn + s(D_lkdn) + s(R7, k = 5), binomial(), calendar))

timed("outcome", baseline <- lapply(categories, \(name) {
  formula <- value ~ region + lkdn + hday + male + s(R7, k = 5) + s(D_lkdn) + s(E_long) + s(E_short, k = 5)
  untreated <- seen[treat == 0]
  amount <- untreated[[name]]
  predicted(formula, binomial(), cbind(untreated, value = 1 * (amount > 0))) *
    predicted(formula, quasipoisson(), cbind(untreated, value = amount)[amount > 0])
}))

timed("effect", {
  long <- melt(seen, measure.vars = categories, variable.name = "cat")
  x <- model.matrix(~ 0 + cat + cat:hday + cat:D_lkdn + hyper + R7 + lkdn + male + E_long + E_short, long)
  instrument <- rep(weights * residual, length(categories))
  psi <- rep(0, ncol(x))
  for (iteration in 1:50) {
    removed <- long$value / exp(long$treat * drop(x %*% psi))
    terms <- x * (instrument * (removed - unlist(baseline)))
    bread <- solve(crossprod(x, x * (instrument * long$treat * removed)))
    move <- drop(bread %*% colSums(terms))
    psi <- psi + move * min(1, 1 / max(abs(move)))
    if (all(abs(move) < 1e-9)) break
  }
  errors <- sqrt(diag(bread %*% crossprod(rowsum(terms, long$day)) %*% bread))
})
print(cbind(estimate = psi, std_error = errors))
