"""What a user must be told about a fit, whether or not they ask."""

from typing import NamedTuple

import numpy as np

from .._core.analyses.working_model import scarcity
from .._core.design.hidden_factors import MOST_FACTORS
from .._core.design.keeping import MAX_TERMS
from .._core.diagnostics.findings import FEW_DF
from .._core.diagnostics.influence import Fragile
from .._core.families.mode import PRIOR_SD
from .._core.fit import Cap, Fit
from .._core.screening.forward import EVENTS_PER_COLUMN
from .._data.formula.tokens import tokenize
from .._data.labels import Labels
from .._data.study import Observations, Study
from .._utils.messages import count, listing, quoted
from ..exceptions import (
    AliasWarning,
    BoundaryWarning,
    ConvergenceWarning,
    EstimatorWarning,
    FragileDiscoveryWarning,
    InputWarning,
)
from .random_effects import RandomEffects, term_names


class Notice(NamedTuple):
    """A warning. Those of one kind differ at most in the names that they list."""

    kind: str
    category: type[Warning]
    message: str


# With fewer rows for each column, whoever passes many columns at once means to screen them.
_AMPLE_ROWS = 10

UNSETTLED = (
    "Screening did not settle in 10 rounds, so the selected columns and the variances are "
    "unstable. Compare with a fit that has screening='onestep'."
)
UNCONVERGED = (
    "The optimiser did not converge, so the variances may be wrong. Raise maxiter, or use "
    "fewer random effects."
)
UNRELIABLE_LASSO = (
    "The columns are too strongly correlated for estimator='lasso': its intervals can be too "
    "short and its p-values too small. Use estimator='gls'."
)
FAR_ORIGIN = (
    "A random slope's zero lies far from its data, where Henderson's method cannot hold it "
    "uncorrelated with the intercept, so their covariance was estimated. Centre the variable, or "
    "pass reml=True."
)
RANDOM_WALK = (
    "The errors' correlation phi is near 1 in size, where it cannot be told from a random effect, "
    "so the variances are unreliable one by one. Look for a trend to model."
)
NO_NOISE = (
    "The residual variance is estimated as nearly zero, so kinship explains all of the response. "
    "That is rarely true: look for repeated subjects or an omitted factor."
)
BINARY = (
    "The response has only two values, but is fitted as Gaussian. The coefficients are then "
    "differences in probability, and p-values can be too small if one value is rare. For a "
    "logistic model, use HDMixedGLM or hdmixedglm."
)
SKEWED_COUNTS = (
    "The response looks like skewed counts, but is fitted as Gaussian, so its p-values and "
    "intervals can be far off. Use HDMixedGLM or hdmixedglm with family='negative_binomial'."
)
NO_INTERCEPT = (
    "The model has no intercept, and neither the response nor the columns are centred. Columns "
    "then take the credit for the response's mean, and can be significant without any effect. Add "
    "a column of ones to the array, as statsmodels' add_constant does, or remove '0 +' or '- 1' "
    "from the formula."
)
_WHY_SCREENED = {
    "long": f"it has over {MAX_TERMS} terms",
    "few df": "its terms take over half of the degrees of freedom of a variance",
    "small": "some of its columns are parts of a whole",
}
LONG_BESIDE_DOT = (
    f"The terms beside '.' were screened because there are over {MAX_TERMS} of them. There are "
    "rows enough to hold them all: name them in keep. To screen them on purpose, pass keep=[]."
)
CAPPED: dict[Cap, str] = {
    "columns": "Screening left out columns that seem to matter, so that the variances could still "
    "be estimated. Their effects count as noise, and bias the columns that resemble them.",
    "slopes": "screen_slopes left out slopes that seem to matter, so that a tenth of the rows "
    "remain for the noise. The p-values of their columns are too small.",
    "hidden factors": f"hidden_factors='auto' found as many as it may, which is {MOST_FACTORS} "
    f"or one for every {MOST_FACTORS} rows or columns. There may be more: compare with a larger "
    "number.",
}


def advise_t(fit: Fit) -> str:
    """Suggest t, unless it is in use or would be refused."""
    is_open = not fit.settings.use_t and "use_t" not in fit.family.refused_options
    return " Pass use_t=True." * is_open


def advise_robust(fit: Fit) -> str:
    """Suggest robust errors, unless they are in use or would be refused."""
    is_open = fit.random.can_cluster and fit.settings.cov_type != "cluster"
    return " Compare with cov_type='cluster'." * is_open


def capped_message(cap: Cap, fit: Fit) -> str:
    """Explain a cap, and how to lift it where it can be."""
    if cap == "columns" and not fit.family.is_linear:
        return (
            f"{CAPPED[cap]} This model also selects at most one column for every "
            f"{EVENTS_PER_COLUMN} events, or as many of a rarer outcome."
        )
    by_moments = cap == "columns" and fit.settings.vc_method == "henderson"
    return CAPPED[cap] + " REML may afford more: use reml=True instead." * by_moments


def lasso_is_unreliable(fit: Fit) -> bool:
    """Tell whether the typical score leaks so much that the allowance cannot be trusted."""
    if fit.settings.estimator != "lasso" or fit.is_whole:
        return False
    estimates = fit.estimates
    ratios = (np.asarray(estimates.allowance) / estimates.bse)[
        estimates.columns != fit.design.intercept
    ]
    return bool(len(ratios) and np.median(ratios) > 0.75)


def variance_notices(fit: Fit, labels: Labels) -> list[Notice]:
    """Explain each variance parameter that is at its limit, or cannot be told from others."""
    random = RandomEffects(fit, labels)
    messages = {}
    if fit.random.unidentified:
        names = [
            p.label for p in random.with_errors(ar1=True) if p.place in fit.random.unidentified
        ]
        messages["unidentified variances"] = (
            f"This design cannot tell apart {quoted(names, 10)}: other values fit equally well, so "
            "do not report them one by one. Leave out one of those random effects."
        )
    if fit.random.step_correlation > 0.95:
        messages["phi near 1"] = RANDOM_WALK + advise_t(fit)
    if fit.random.noise_share < 1e-3:
        messages["no noise"] = NO_NOISE + advise_t(fit)
    if names := random.at_zero():
        is_reml = fit.settings.vc_method == "reml" or not fit.family.is_linear
        messages["zero variance"] = (
            f"The variance of {quoted(names)} is estimated as zero. If that random effect is real, "
            "p-values may be too small."
        ) + (advise_robust(fit) if is_reml else " Compare with fit(reml=True).")
    return [Notice(kind, BoundaryWarning, message) for kind, message in messages.items()]


def hidden_message(fit: Fit, labels: Labels) -> str:
    """Name the discoveries that the columns' leading components explain."""
    return (
        f"{quoted(labels.names(fit.checks.hidden))} may owe to a hidden factor, such as an "
        "unrecorded batch. Compare with hidden_factors='auto'."
    )


def pairs_message(fit: Fit, labels: Labels) -> str:
    """Name the discoveries that a masked pair can replace."""
    triples = (labels.names([j, *fit.checks.stand_in_pairs[j]]) for j in fit.checks.paired)
    cases = [f"{column!r} by {first!r} with {second!r}" for column, first, second in triples]
    return (
        "Discoveries can be replaced by two columns whose effects cancel, which fit about as well: "
        f"{listing(cases, 20)}. Report those columns too, since the effect may be theirs."
    )


def why_kept(fit: Fit, study: Study) -> str:
    """Say what was not screened, and why."""
    labels = study.labels
    kept = quoted(labels.names(fit.design.kept), 3)
    if fit.is_whole:
        why = "the model is small" if fit.design.kept_because == "small" else "every column is kept"
        return f"Nothing was screened, because {why}."
    if fit.design.kept_because == "too many":
        return "The terms beside '.' are too many to keep, and were screened. Name some in keep."
    if fit.design.kept_because == "long beside dot":
        return LONG_BESIDE_DOT
    is_tall = study.nobs >= _AMPLE_ROWS * len(labels.columns)
    long = screened_message(fit, labels) if is_tall or is_written_out(study) else ""
    if fit.design.kept_because in ("long", "few df"):
        return long
    if fit.design.kept_because == "long but written":
        return f"Kept in the model (written beside '.'): {kept}. {long}".rstrip()
    reasons = {"small": "the model is small", "written": "written beside '.'", "asked": "as asked"}
    return (
        f"Kept in the model ({reasons[fit.design.kept_because]}): {kept}."
        if fit.design.kept
        else ""
    )


def screened_message(fit: Fit, labels: Labels) -> str:
    """Say what alone made the model a screened one."""
    why = _WHY_SCREENED.get(fit.design.kept_because, _WHY_SCREENED["long"])
    message = f"The model was screened because {why}."
    if fit.settings.hidden_factors:  # They are made of the screened columns.
        return message
    everything = "keep=model.exog_names" if "all" in labels.position else 'keep="all"'
    return f"{message} It has rows enough to be held whole: build it with {everything}."


def is_written_out(study: Study) -> bool:
    """Tell whether a formula names every term. With '.', features or arrays, many are expected."""
    if study.encoder is None or study.info is not None:
        return False
    return "." not in tokenize(study.encoder.formula)


def screening_notices(fit: Fit, labels: Labels, written_out: bool) -> list[Notice]:
    """Warn where terms that the user wrote one by one were screened, and need not have been."""
    if fit.design.kept_because == "long beside dot":
        return [Notice("long", InputWarning, LONG_BESIDE_DOT)]
    is_avoidable = fit.design.kept_because in _WHY_SCREENED and not fit.is_whole
    if is_avoidable and written_out and not fit.settings.hidden_factors:
        message = (
            f"{screened_message(fit, labels)} Screening assumes that few terms matter, and its "
            "estimates are not the usual mixed model's. To screen on purpose, pass keep=[]."
        )
        return [Notice("long", InputWarning, message)]
    return []


def fragile_message(fit: Fit, labels: Labels, data: Observations | None = None) -> str:
    """Name the fragile discoveries and, given the data, what each rests on."""
    cases = _culprits(fit.checks.fragile, labels, data)
    return f"Fragile discoveries, which vanish: {cases}. Check those data.{advise_robust(fit)}"


def _culprits(fragile: list[Fragile], labels: Labels, data: Observations | None) -> str:
    cases = []
    for case in fragile:
        culprit = "one group" if case.whole_group else "one row"
        if data is not None and case.whole_group and labels.group_labels:
            term = term_names(labels)[case.factor]
            levels = {0: data.groups, **data.further}
            noun = term.name if labels.factors else "group"
            culprit = f"{noun} {term.levels[levels[case.factor][case.row]]}"
        elif data is not None:
            culprit = f"row {data.rows.labels[case.row]}"
        cases.append(f"{labels.columns[case.column]!r} without {culprit}")
    return listing(cases, 20)


def fit_notices(fit: Fit, study: Study) -> list[Notice]:
    """List the warnings that a fit calls for. Repeats among genotypes are normal, and get none."""
    labels, data = study.labels, study.observations
    unusual = [j for j in fit.design.aliases if j in fit.design.covariates or not study.genotypes]
    causes = [f"{labels.columns[j]!r} ({_cause(fit, labels, j)})" for j in unusual]
    aliases = (
        f"{count(len(causes), 'column')} cannot be estimated and will report NaN: "
        f"{listing(causes)}. A twin's estimate holds the effect of both, so it is no discovery by "
        "itself. See result.aliased, and drop these columns to silence this warning."
    )
    collinear = (
        f"{quoted(labels.names(fit.design.collinear))} are exact combinations of other columns: "
        "they are parts of a whole, or outnumber the groups within which they are constant. All "
        "stay in the model, and as with p > N their p-values assume that few have effects."
    )
    split = (
        f"The terms of {quoted(labels.names(fit.design.split_terms))} have half as many columns "
        "as there are rows, so their columns are screened one by one, and the reference level "
        "matters. Merge levels, or make the factor a random effect."
    )
    fragile = fragile_message(fit, labels, data)
    possible = [
        (unusual, Notice("aliases", AliasWarning, aliases)),
        (
            fit.design.collinear and not study.genotypes,
            Notice("collinear", InputWarning, collinear),
        ),
        (fit.design.split_terms, Notice("split terms", InputWarning, split)),
        (lasso_is_unreliable(fit), Notice("lasso", EstimatorWarning, UNRELIABLE_LASSO)),
        (fit.random.origin_is_far, Notice("far origin", InputWarning, FAR_ORIGIN)),
        (fit.checks.fragile, Notice("fragile", FragileDiscoveryWarning, fragile)),
        (fit.checks.paired, Notice("masked pairs", EstimatorWarning, pairs_message(fit, labels))),
    ]
    notices = [notice for applies, notice in possible if applies]
    return (
        notices
        + screening_notices(fit, labels, is_written_out(study))
        + response_notices(fit, study)
        + variance_notices(fit, labels)
        + convergence_notices(fit)
    )


def scan_notices(null: Fit, study: Study) -> list[Notice]:
    """List the warnings of a scan's null model that bear on the columns tested beside it."""
    # A scan estimates no coefficient of the null model, and a variance of zero does it no harm.
    idle = ("aliases", "collinear", "zero variance", "few df")
    return [notice for notice in fit_notices(null, study) if notice.kind not in idle]


def fragile_scan_notices(fragile: list[Fragile], study: Study) -> list[Notice]:
    """Name the findings of a scan that rest on one row or one group."""
    if not fragile:
        return []
    message = (
        f"Fragile associations, which vanish: {_culprits(fragile, study.labels, study.data)}. "
        "Check those data. An outlier that meets a rare or skewed column looks like an effect."
    )
    return [Notice("fragile", FragileDiscoveryWarning, message)]


def response_notices(fit: Fit, study: Study) -> list[Notice]:
    """Report a response that does not suit its family, or says too little to be fitted in it."""
    response = fit.response
    labels = study.labels
    notices = intercept_notices(fit)
    if response.has_two_values:
        return [*notices, Notice("binary response", InputWarning, BINARY)]
    if response.is_skewed_count:
        return [*notices, Notice("skewed counts", InputWarning, SKEWED_COUNTS)]
    messages = {}
    if response.separating:
        messages["separation"] = (
            f"There is separation: {quoted(labels.names(response.separating))} can predict some "
            "outcomes without error or nearly so, as when one arm has no events. The likelihood "
            "then sets no useful bound on an estimate, so a normal prior does, with SD "
            f"{PRIOR_SD} on each standardised coefficient. The size of such an estimate owes to "
            "that prior. Its p-value comes from the change in deviance."
        )
    n_kept = len(fit.design.kept)
    if response.n_rarer and response.n_rarer < max(FEW_DF, EVENTS_PER_COLUMN * (n_kept + 1)):
        messages["few events"] = (
            f"There are few events: {scarcity(response.n_rarer, response.n_events or 0, n_kept)}. "
            "Estimates may be biased, and p-values and intervals inexact."
        )
    if response.excess_zeros:
        messages["excess zeros"] = (
            f"The response has stray zeros: {count(response.excess_zeros, 'row')} without any "
            f"event{', or with nothing else,' * (fit.family.form == 'two counts')} that the model "
            "all but rules out. A column that is rare, and meets one, gets a p-value that is far "
            "too small. If they are failed samples, set them to NaN. Otherwise fit whether a count "
            "is zero and the other counts apart."
        )
    few = [j for j, df in fit.checks.few_df.items() if df < FEW_DF / 2]
    if few and not fit.family.is_linear:
        messages["few df"] = (
            f"Under {FEW_DF // 2} degrees of freedom lie behind {quoted(labels.names(few))}, so z "
            f"tests give p-values that are too small.{advise_t(fit)}"
        )
    if response.overdispersion > 1:
        messages["overdispersion"] = _overdispersion_message(fit)
    if names := [term_names(labels)[t].name for t in fit.response.small_groups]:
        messages["small groups"] = (
            f"The groups of {quoted(names)} have under three rows each and differ much. Odds "
            "ratios are then estimated too near 1, and their intervals cover less than they claim. "
            "The tests still hold."
        )
    if names := [term_names(labels)[t].name for t in fit.response.runaway]:
        messages["runaway variance"] = (
            f"The variance of {quoted(names)} has run away, as Laplace's approximation lets it "
            "when most groups have only one outcome. It, the coefficients and their p-values are "
            "unreliable, as in glmer. Compare with a fit that has keep=[], whose variances do not."
        )
    return notices + [Notice(kind, EstimatorWarning, text) for kind, text in messages.items()]


def intercept_notices(fit: Fit) -> list[Notice]:
    """Report a missing intercept, which spoils every analysis of the fit."""
    return [Notice("no intercept", InputWarning, NO_INTERCEPT)] * fit.response.lacks_intercept


def _overdispersion_message(fit: Fit) -> str:
    found = (
        f"The response is overdispersed: its residuals have {fit.response.overdispersion:.3g} "
        "times the variance that this family allows."
    )
    if fit.response.is_dispersion_estimated:
        return (
            f"{found} The tests allow for that, with a dispersion of "
            f"{fit.response.dispersion:.3g}, which is {fit.family.dispersion}."
        )
    return f"{found} P-values are too small, and intervals too short. {fit.family.if_overdispersed}"


def convergence_notices(fit: Fit) -> list[Notice]:
    """Report each limit on rounds, steps or columns that was reached."""
    messages = {f"capped {cap}": capped_message(cap, fit) for cap in fit.screening.capped}
    if not fit.screening.settled:
        messages["unsettled"] = UNSETTLED
    if not fit.random.converged:
        messages["unconverged"] = UNCONVERGED
    return [Notice(kind, ConvergenceWarning, message) for kind, message in messages.items()]


def unidentified_error(kinds: list[int], labels: Labels) -> ValueError:
    """Name the variances that Henderson's equations cannot separate."""
    names = [name for term in term_names(labels) for name in term.shown]
    return ValueError(
        "A variance component cannot be estimated: the random effects of "
        f"{quoted(names[k] for k in kinds if k < len(names))} are reproduced exactly by the "
        "selected and kept columns, or by each other. Remove the grouping factor, or columns that "
        "identify the groups, from the fixed effects; or drop the repeated random effect."
    )


def _cause(fit: Fit, labels: Labels, column: int) -> str:
    twins = fit.design.aliases[column]
    if twins in ((), (fit.design.intercept,)):
        return "constant"
    verb = "repeats" if len(twins) == 1 else "collinear with"
    return f"{verb} {quoted(labels.names(twins), 3)}"
