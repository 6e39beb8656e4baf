"""What to fit, apart from the numbers."""

from dataclasses import dataclass

from ._core.design import standardise
from ._core.keeping import Columns, choose_kept
from ._core.linalg import Floats, Indices
from ._core.pipeline import Pipeline
from ._core.random_design import RandomDesign
from ._core.settings import Settings
from ._utils.memory import fit_memory, require_memory
from ._utils.parallel import Runner


@dataclass(frozen=True)
class Plan:
    """Checked options, with columns as positions in the user's matrix."""

    settings: Settings
    columns: Columns
    targets: Indices | None

    def pipeline(self, exog: Floats, random: RandomDesign, runner: Runner) -> Pipeline:
        """Do the work that depends only on the design, unless the fit cannot fit in memory."""
        n_rows, n_columns = exog.shape
        n_targets = n_columns if self.targets is None else len(self.targets)
        require_memory(
            fit_memory(n_rows, n_columns, n_targets),
            f"A fit of {n_rows:,} rows and {n_columns:,} columns",
            "Naming the columns of interest in targets saves up to half. Otherwise use fewer "
            "columns, or a machine with more memory.",
        )
        keep, reason = choose_kept(exog, self.columns, random, self.settings)
        design = standardise(exog, self.columns.intercept, keep, self.columns.terms)
        return Pipeline(design, random, self.settings, self.targets, runner, reason)
