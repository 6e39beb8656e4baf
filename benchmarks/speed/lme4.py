"""Time R's lmer, where R and lme4 are installed."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import pandas as pd

from ..common import UnavailableError

_SCRIPT = """
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(lme4))
write.csv(InstEval, arguments[1], row.names = FALSE)
times <- numeric(as.integer(arguments[3]))
for (i in seq_along(times))
  times[i] <- system.time(fit <- lmer(as.formula(arguments[2]), InstEval))[["elapsed"]]
cat(median(times), sprintf("%.6f", logLik(fit)))
"""


def lmer_on_insteval(formula: str, repeats: int) -> tuple[pd.DataFrame, float, float]:
    """Return the data, lmer's median time on it, and the restricted log-likelihood."""
    if shutil.which("Rscript") is None:
        raise UnavailableError("R is not installed")
    with tempfile.TemporaryDirectory() as folder:
        script, data = Path(folder, "time.R"), Path(folder, "InstEval.csv")
        script.write_text(_SCRIPT)
        command = ["Rscript", script, data, formula, str(repeats)]
        run = subprocess.run(command, capture_output=True, text=True)
        if run.returncode:
            raise UnavailableError(f"lmer did not run: {run.stderr.strip()}")
        time, llf = map(float, run.stdout.split())
        return pd.read_csv(data), time, llf
