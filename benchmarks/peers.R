# One peer: Rscript peers.R WORK DATA.csv. Prints its seconds, its peak heap in MB, and its answer.
suppressMessages(library(survival))
arguments <- commandArgs(TRUE)
d <- read.csv(arguments[2], stringsAsFactors = TRUE)
with_errors <- function(beta, covariance) c(beta, sqrt(diag(covariance)))

peers <- list(
  c_index = function() {
    found <- concordance(Surv(follow_up, event == 1) ~ risk, d, reverse = TRUE)
    c(found$concordance, sqrt(found$var))
  },
  auc_and_brier = function() {
    found <- riskRegression::Score(list(d$risk), Hist(follow_up, event) ~ 1, d, times = 5, cause = 1, null.model = FALSE)
    # On this many people its error of the AUC is a thousand times too small, so that is not compared.
    c(found$AUC$score$AUC, found$Brier$score$Brier, found$Brier$score$se)
  },
  script = function() c(peers$c_index()[1], peers$auc_and_brier()[1:2]),
  poisson = function() {
    years <- survSplit(Surv(follow_up, event == 1) ~ relative + risk, d, cut = 1:30, episode = "year", event = "case")
    years$expected <- 0.004 * years$relative * (years$follow_up - years$tstart)
    found <- glm(case ~ I(year == 1) + pmax(year - 2, 0) + I(risk >= 0.02) + offset(log(expected)), poisson, years)
    with_errors(coef(found)[2:3], vcov(found)[2:3, 2:3])
  },
  cox = function() {
    found <- coxph(Surv(entry_age, entry_age + follow_up, event == 1) ~ x1 + x2 + x3 + x4 + x5, d)
    with_errors(coef(found), vcov(found))
  },
  fine_gray = function() {
    found <- cmprsk::crr(d$follow_up, d$event, d[paste0("x", 1:5)])
    with_errors(found$coef, found$var)
  },
  imputation = function() {
    d[] <- lapply(d, factor)
    found <- mice::complete(mice::mice(d, m = 1, maxit = 5, method = "lda", printFlag = FALSE, seed = 1))
    sapply(found, function(column) mean(as.integer(column)))
  }
)
if (arguments[1] %in% c("auc_and_brier", "script")) suppressMessages({ library(prodlim); library(riskRegression) })
if (arguments[1] == "imputation") invisible(sapply(c("mice", "MASS"), requireNamespace, quietly = TRUE))
invisible(gc(reset = TRUE))
seconds <- system.time(answer <- peers[[arguments[1]]]())[["elapsed"]]
cat(seconds, sum(gc()[, 6]), format(answer, digits = 15), "\n")
