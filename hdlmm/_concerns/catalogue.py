"""The words, the remedy, the warning category and the diagnostics row of every concern."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._core.analyses.working_model import scarcity
from .._core.design.hidden_factors import MOST_FACTORS
from .._core.design.keeping import MAX_TERMS
from .._core.diagnostics.findings import FEW_DF
from .._core.families.mode import PRIOR_SD
from .._core.fit import Fit
from .._core.linalg import Indices
from .._data.study import Study
from .._utils.messages import count, quoted
from ..exceptions import (
    AliasWarning,
    BoundaryWarning,
    ConvergenceWarning,
    EstimatorWarning,
    FragileDiscoveryWarning,
    InputWarning,
    UntestedColumnsWarning,
)
from . import phrases, unchecked
from .concern import Case, Concern
from .phrases import advise_robust, advise_t
from .unchecked import NOT_CHECKED

Text = str | Callable[[Case], str]


@dataclass(frozen=True)
class Entry:
    """What the user is told about the concerns of one code, and where."""

    words: Text  # what was found
    remedy: Text = ""  # what to do about it
    category: type[Warning] | None = None  # None if it gives no warning
    row: str | None = None  # its row in ``diagnostics()``
    fails: bool = True  # False if that row passes all the same, so that the summary omits it
    #: False if it does no harm in a scan, which estimates no coefficient of its null model.
    affects_scan: bool = True


@dataclass(frozen=True)
class Row:
    """A row of ``diagnostics()``. The summary repeats those that fail."""

    value: Callable[[list[Concern]], float]  # computed from the row's concerns
    otherwise: str = ""  # its message if it has no concern
    is_marked: bool = True  # whether the summary writes "CHECK" before it
    #: Given the discoveries, why the check had nothing to examine, or "" if it had something.
    why_unchecked: Callable[[Study, Fit, Indices], str] | None = None


def _own_value(concerns: list[Concern]) -> float:
    return concerns[0].value


def _n_columns(concerns: list[Concern]) -> int:
    return sum(len(concern.columns) for concern in concerns)


ROWS = {
    "groups": Row(_own_value),
    "replication": Row(_own_value),
    "zero variance": Row(
        lambda concerns: sum(len(c.value) for c in concerns if c.code == "zero variance"),
        "No variance is at its limit.",
    ),
    "confounding": Row(_own_value, why_unchecked=unchecked.confounding),
    # Near copies are the rule among genes and markers, and the p-values allow for them.
    "near twins": Row(_own_value, is_marked=False, why_unchecked=unchecked.near_copies),
    "masked pairs": Row(
        _n_columns,
        "No two similar columns were found that can replace a discovery.",
        why_unchecked=unchecked.masked_pairs,
    ),
    "fragile": Row(
        lambda concerns: sum(len(c.rows) for c in concerns),
        "No discovery rests on one row or one group.",
        why_unchecked=unchecked.fragile,
    ),
    "hidden factors": Row(
        _n_columns,
        "No discovery seems to be due to a hidden factor.",
        why_unchecked=unchecked.hidden_factors,
    ),
    "slopes": Row(
        _n_columns, "No discovery seems to need a random slope.", why_unchecked=unchecked.slopes
    ),
    "covariance": Row(
        lambda concerns: max((c.value.ratio for c in concerns if c.value), default=float("nan")),
    ),
    "response": Row(len, "The response suits the model's family."),
    "estimator": Row(len, "Nothing speaks against the estimator."),
    "convergence": Row(len, "The fit converged."),
}
#: The rows whose failure ``fit_many`` warns of, in this order, since it has no summary.
WARNED_IN_MANY = "groups", "replication", "slopes", "hidden factors"

_VANISHES = "is fragile: it vanishes without one row, or one group of rows."
_ONLY_THE_SET = "The set is significant, but its lead column is not significant by itself"
_MASK = "are so alike that they mask each other in this test, which adjusts each for the rest."
_USE_SCORE = (
    "method='score' has the power to find their effect; method='max' keeps this test, without the "
    "warning."
)

CATALOGUE = {
    # The columns, and which of them were screened.
    "aliases": Entry(
        lambda c: (
            f"{count(len(c.names), 'column')} cannot be estimated and will report NaN: "
            f"{phrases.aliases(c)}. If a column is repeated, its estimate includes the effect of "
            "its copy, and the data cannot say which of the two matters."
        ),
        "See result.aliased, and drop these columns to silence this warning.",
        AliasWarning,
        affects_scan=False,
    ),
    "collinear": Entry(
        lambda c: (
            f"{c.columns} are exact combinations of other columns: they are parts of a whole, such "
            "as proportions, or they are constant within groups and outnumber the groups. All stay "
            "in the model, and their p-values assume that few of them have effects."
        ),
        category=InputWarning,
        affects_scan=False,
    ),
    "split terms": Entry(
        lambda c: (
            f"The terms of {c.columns} have half as many columns as there are rows, so their "
            "columns are screened one by one, and the reference level matters."
        ),
        "Merge levels, or make the factor a random effect.",
        InputWarning,
    ),
    "screened": Entry(phrases.why_screened),
    "long": Entry(
        lambda c: (
            f"{phrases.why_screened(c)} Screening assumes that few terms matter, and its "
            "estimates are not the usual mixed model's."
        ),
        "To screen on purpose, pass keep=[].",
        InputWarning,
    ),
    "long beside dot": Entry(
        f"The terms beside '.' were screened because there are over {MAX_TERMS} of them.",
        "There are enough rows to fit them all without screening: name them in keep. To screen "
        "them on purpose, pass keep=[].",
        InputWarning,
    ),
    "lasso": Entry(
        "The columns are too strongly correlated for estimator='lasso': its intervals can be too "
        "short and its p-values too small.",
        "Use estimator='gls'.",
        EstimatorWarning,
        "estimator",
    ),
    "near copies": Entry(
        lambda c: f"Nearly alike: {phrases.near_copies(c)}.",
        "An effect of one may belong to the other. signal_sets() tests such columns together.",
        row="near twins",
    ),
    "no near copies": Entry(
        "No selected column has a near copy that was left out.", row="near twins", fails=False
    ),
    "near copies unchecked": Entry(
        f"{NOT_CHECKED}, because version 0.1 saved this result without its data.",
        row="near twins",
        fails=False,
    ),
    # The discoveries.
    "fragile": Entry(
        lambda c: f"Fragile discoveries, which are no longer significant: {phrases.deletions(c)}.",
        lambda c: f"Check those data.{advise_robust(c.fit)}",
        FragileDiscoveryWarning,
        "fragile",
    ),
    "fragile associations": Entry(
        lambda c: f"Fragile associations, which are no longer significant: {phrases.deletions(c)}.",
        "Check those data. An outlier in a row where a rare or skewed column is large can look "
        "like an effect.",
        FragileDiscoveryWarning,
    ),
    "on one group": Entry(
        lambda c: (
            f"Most of the evidence for {c.columns} lies in one group. The other groups say "
            "too little to confirm it, and do not contradict it."
        ),
        row="fragile",
        fails=False,
    ),
    "masked pairs": Entry(
        lambda c: (
            "Discoveries can be replaced by two columns whose effects cancel, which fit "
            f"about as well: {phrases.replacing_pairs(c)}."
        ),
        "Report those columns too, since the effect may be theirs.",
        EstimatorWarning,
        "masked pairs",
    ),
    "hidden factors": Entry(
        lambda c: (
            f"The effect of {c.columns} may be due to a hidden factor, such as an unrecorded batch."
        ),
        "Compare with hidden_factors='auto'.",
        row="hidden factors",
    ),
    "slopes": Entry(
        lambda c: f"The effect of {c.columns} seems to differ between groups.",
        phrases.advise_slope,
        row="slopes",
    ),
    "slopes allowed for": Entry(
        lambda c: (
            f"The effect of {c.columns} seems to differ between groups, which the robust "
            "errors allow for."
        ),
        row="slopes",
        fails=False,
    ),
    # The covariance, as each class of screened columns shows it. The value is a ClassCheck.
    "wrong covariance": Entry(
        phrases.wrong_covariance,
        lambda c: phrases.advise_covariance(c, can_be_robust=True),
        EstimatorWarning,
        "covariance",
    ),
    # This is for the scan and the signal sets, which never use robust errors.
    "wrong covariance in model": Entry(
        phrases.wrong_covariance,
        lambda c: phrases.advise_covariance(c, can_be_robust=False),
        EstimatorWarning,
    ),
    "covariance allowed for": Entry(
        lambda c: f"{phrases.excess_variance(c)} The robust errors allow for that.",
        row="covariance",
        fails=False,
    ),
    "covariance fits": Entry(
        "The estimates of the screened columns do not vary clearly more than the model's "
        "covariance predicts.",
        row="covariance",
        fails=False,
    ),
    "covariance unchecked": Entry(
        phrases.why_unchecked,
        row="covariance",
        fails=False,
    ),
    # The response.
    "no intercept": Entry(
        "The model has no intercept, and neither the response nor the columns are centred. Columns "
        "then take the credit for the response's mean, and can be significant without any effect.",
        "Add a column of ones to the array, as statsmodels' add_constant does, or remove '0 +' or "
        "'- 1' from the formula.",
        InputWarning,
        "response",
    ),
    "binary response": Entry(
        "The response has only two values, but is fitted as Gaussian. The coefficients are then "
        "differences in probability, and p-values can be too small if one value is rare.",
        "For a logistic model, use HDMixedGLM or hdmixedglm.",
        InputWarning,
        "response",
    ),
    "skewed counts": Entry(
        "The response looks like skewed counts, but is fitted as Gaussian, so its p-values and "
        "intervals can be far off.",
        "Use HDMixedGLM or hdmixedglm with family='negative_binomial'.",
        InputWarning,
        "response",
    ),
    "separation": Entry(
        lambda c: (
            f"There is separation: {c.columns} can predict some outcomes without error or nearly "
            "so, as when one arm has no events. The likelihood then sets no useful bound on an "
            f"estimate, so a normal prior does, with SD {PRIOR_SD} on each standardised "
            "coefficient. The size of such an estimate depends on that prior. Its p-value comes "
            "from the change in deviance."
        ),
        category=EstimatorWarning,
        row="response",
    ),
    "few events": Entry(
        lambda c: (
            "There are few events: "
            f"{scarcity(c.value, c.fit.response.n_events or 0, len(c.fit.design.kept))}. "
            "Estimates may be biased, and p-values and intervals inexact."
        ),
        category=EstimatorWarning,
        row="response",
    ),
    "excess zeros": Entry(
        lambda c: (
            f"The response has stray zeros: {count(c.value, 'row')} {c.fit.family.extreme_rows} "
            "that the model all but rules out. A column that is nonzero in few rows, one of "
            "them such a row, gets a p-value that is far too small."
        ),
        "If they are failed samples, set them to NaN. Otherwise fit two models: one for whether a "
        "count is zero, and one for the other counts.",
        EstimatorWarning,
        "response",
    ),
    "few df": Entry(
        lambda c: (
            f"The estimates of {c.columns} have under {FEW_DF // 2} degrees of freedom, so z tests "
            "give p-values that are too small."
        ),
        lambda c: advise_t(c.fit),
        EstimatorWarning,
        "response",
        affects_scan=False,
    ),
    "overdispersion": Entry(
        lambda c: (
            f"The response is overdispersed: its residuals have {c.value:.3g} times the "
            "variance that this family allows."
        ),
        phrases.advise_dispersion,
        EstimatorWarning,
        "response",
    ),
    "small groups": Entry(
        lambda c: (
            f"The groups of {phrases.random_terms(c)} have under three rows each and differ much. "
            "Odds ratios are then estimated too near 1, and their intervals cover less than they "
            "claim. The tests still hold."
        ),
        category=EstimatorWarning,
        row="response",
    ),
    "runaway variance": Entry(
        lambda c: (
            f"The variance of {phrases.random_terms(c)} has run away to a huge value, which "
            "Laplace's approximation allows when most groups have only one outcome. That variance, "
            "the coefficients and their p-values are unreliable, as in glmer."
        ),
        "Compare with a fit that has keep=[], which estimates the variances in a more stable way.",
        EstimatorWarning,
        "response",
    ),
    # The variances, and how much data lies behind them.
    "far origin": Entry(
        "A random slope's zero lies far from its data, where Henderson's method cannot hold it "
        "uncorrelated with the intercept, so their covariance was estimated.",
        "Centre the variable, or pass reml=True.",
        InputWarning,
    ),
    "unidentified variances": Entry(
        lambda c: (
            f"This design cannot tell apart {quoted(c.value, 10)}: other values fit equally "
            "well, so do not report them one by one."
        ),
        "Leave out one of those random effects.",
        BoundaryWarning,
        "zero variance",
    ),
    "unidentified errors": Entry(
        lambda c: (
            f"This design cannot tell apart {quoted(c.value, 10)}: the random effects and the "
            "errors describe the same variation twice, or the fixed effects leave none of it. "
            "Other values fit equally well, so do not report them one by one."
        ),
        "Leave out those random effects, or those terms of variance. Unstructured errors already "
        "hold a subject's intercept, its slopes in the visits, and a variance for each visit.",
        BoundaryWarning,
        "zero variance",
    ),
    "singular errors": Entry(
        "In some rows the errors' own variance is estimated as nearly zero: the random effects or "
        "the other visits explain all of it. The variances are then unreliable one by one, and "
        "p-values may be too small.",
        "Merge rare levels or visits, or fit a simpler structure of the errors.",
        BoundaryWarning,
        "zero variance",
    ),
    "thin visit": Entry(
        lambda c: (
            f"Only {count(c.value[1], 'subject')} have the visit {c.value[0]!r}, which is few for "
            "its covariances with all the others. Standard errors at that visit should be about "
            f"{np.sqrt(1 + c.value[2]) - 1:.0%} larger, so its p-values are too small, even with "
            "use_t."
        ),
        "Allow for that in a borderline finding, leave the visit out with subset, or use a random "
        "slope in the place of unstructured.",
        EstimatorWarning,
        "zero variance",
    ),
    "unrelated visits": Entry(
        "The kinship relates the groups' intercepts alone, so relatives who respond alike to the "
        "visits or environments can make screened interactions with those falsely significant.",
        lambda c: (
            f"Write (0 + C({c.study.labels.visit_name or 'visit'}) | {c.study.labels.group_name}) "
            "in the place of the random intercept."
        ),
        EstimatorWarning,
    ),
    "unequal scales": Entry(
        lambda c: (
            f"The errors are up to {c.value:.3g} times as large in some rows as in others. "
            "Screened interactions with the factor behind that, and their main effects, then lose "
            "much power after de-biasing."
        ),
        "Use scan(), or divide the response by its standard deviation at each level, as traits in "
        "different units need.",
        EstimatorWarning,
        affects_scan=False,
    ),
    "chains disagree": Entry(
        lambda c: (
            f"The chains still disagree after {c.value.n_sweeps} sweeps each: some probabilities "
            f"have a Monte Carlo error of {c.value.error:.2f}, and another seed could move them by "
            "three times that."
        ),
        lambda c: f"Pass a larger maxiter, such as {4 * c.value.n_sweeps}, or more n_chains.",
        ConvergenceWarning,
    ),
    "shortlist unsettled": Entry(
        "The table is so large that the sampler used a shortlist of its columns. Some columns "
        "outside the final shortlist still show evidence of an effect. Their probabilities are "
        "approximate, and they are in no signal set.",
        "Use fewer columns, for instance by pruning similar ones.",
        ConvergenceWarning,
    ),
    "slots full": Entry(
        lambda c: (
            f"Nearly as many signals were found as these rows allow, which is {c.value}. The "
            "probabilities of single columns then say little."
        ),
        "Rely on group_table() and on predictions.",
        EstimatorWarning,
    ),
    "phi near 1": Entry(
        "The errors' correlation phi is near 1 in size, where it cannot be told from a random "
        "effect, so the variances are unreliable one by one.",
        lambda c: f"Look for a trend to model.{advise_t(c.fit)}",
        BoundaryWarning,
        "zero variance",
    ),
    "no noise": Entry(
        "The residual variance is estimated as nearly zero, so kinship explains all of the "
        "response.",
        lambda c: (
            "That is rarely true: look for repeated subjects or an omitted factor."
            + advise_t(c.fit)
        ),
        BoundaryWarning,
        "zero variance",
    ),
    "zero variance": Entry(
        lambda c: (
            f"The variance of {quoted(c.value)} is estimated as zero. If that random effect "
            "is real, p-values may be too small."
        ),
        phrases.advise_reml,
        BoundaryWarning,
        "zero variance",
        affects_scan=False,
    ),
    "enough groups": Entry(phrases.number_of_groups, row="groups", fails=False),
    "groups allowed for": Entry(
        phrases.number_of_groups, "The t tests allow for that.", row="groups", fails=False
    ),
    "few groups": Entry(
        lambda c: f"{phrases.number_of_groups(c)} Variances from so few are imprecise.",
        lambda c: advise_t(c.fit),
        row="groups",
    ),
    "few groups for columns": Entry(
        lambda c: (
            f"The estimates of {quoted(c.names, 3)} have few degrees of freedom, so z tests give "
            "p-values that are too small."
        ),
        "Pass use_t=True.",
        row="groups",
    ),
    "noise is known": Entry(
        f"{NOT_CHECKED}, because this model has no residual variance to estimate.",
        row="replication",
        fails=False,
    ),
    "enough spare rows": Entry(phrases.spare_rows, row="replication", fails=False),
    "few spare rows": Entry(
        phrases.spare_rows, "P-values may be too small. Pass use_t=True.", row="replication"
    ),
    "not confounded": Entry(phrases.share_of_groups, row="confounding", fails=False),
    "confounded": Entry(
        phrases.share_of_groups,
        "They may only reflect the groups. Use fewer columns that are constant in groups.",
        row="confounding",
    ),
    # Limits on columns, rounds and steps.
    "capped columns": Entry(
        "Screening left out columns that seem to matter, so that the variances could still be "
        "estimated. Their effects count as noise, and bias the columns that resemble them.",
        phrases.advise_more_columns,
        ConvergenceWarning,
        "convergence",
    ),
    "capped slopes": Entry(
        "screen_slopes left out slopes that seem to matter, so that a tenth of the rows remain for "
        "the noise. The p-values of their columns are too small.",
        category=ConvergenceWarning,
        row="convergence",
    ),
    "capped hidden factors": Entry(
        f"hidden_factors='auto' found as many as it may, which is {MOST_FACTORS} or one for every "
        f"{MOST_FACTORS} rows or columns.",
        "There may be more: compare with a larger number.",
        ConvergenceWarning,
        "convergence",
    ),
    "unsettled": Entry(
        "Screening did not settle in 10 rounds, so the selected columns and the variances are "
        "unstable.",
        "Compare with a fit that has screening='onestep'.",
        ConvergenceWarning,
        "convergence",
    ),
    "unconverged": Entry(
        "The optimiser did not converge, so the variances may be wrong.",
        "Raise maxiter, or use fewer random effects.",
        ConvergenceWarning,
        "convergence",
    ),
    # The search for signal sets.
    "sets not robust": Entry(
        "Signal sets use the model's standard errors, not the robust ones.",
        "Check each set with group_test(method='score'), which does use them.",
        EstimatorWarning,
    ),
    "signal in no set": Entry(
        lambda c: (
            f"There is a strong signal in or near {c.columns}, but it is in no set, because "
            "small effects of the many similar columns could explain it too."
        ),
        "Test those columns together with group_test(method='score').",
        EstimatorWarning,
    ),
    "capped sets": Entry(
        "The search for signal sets stopped early, because there are too few rows to fit more "
        "columns or to allow for their missing values. Sets may be missing or false.",
        "Use fewer columns, or leave out those with many missing values.",
        ConvergenceWarning,
    ),
    "fragile sets": Entry(
        lambda c: (
            f"The sets led by {c.columns} are fragile: they vanish without one row, or one "
            "group of rows."
        ),
        "Check the rows that their notes name.",
        FragileDiscoveryWarning,
    ),
    # The note of one signal set.
    "lead is discovery": Entry("The lead column is also significant by itself."),
    "lead is no discovery": Entry(f"{_ONLY_THE_SET}."),
    "lead explained": Entry(lambda c: f"{_ONLY_THE_SET}: that column {c.value}."),
    "lead replaced from outside": Entry(
        lambda c: (
            f"{_ONLY_THE_SET}: adjusted for all the columns that screening selected, and for "
            f"{quoted(c.names, 2)} too, that column has little evidence left. The set's test "
            "adjusts only for the lead columns of the other sets. In that smaller model no column "
            "can take its place, so the set keeps its evidence."
        )
    ),
    "lead replaced by pair": Entry(
        lambda c: f"{c.names[0]!r} with {c.names[1]!r} fits about as well, and may hold the effect."
    ),
    "lead in term": Entry(
        lambda c: (
            f"The lead is one of {c.value} columns of a term, such as a factor. The effect shown "
            "is this column's alone, but the probability and the p-value are the whole term's."
        )
    ),
    "lead in interaction": Entry(
        lambda c: (
            "The lead is also in an interaction or a power, so its effect holds only where the "
            "other variables of that term are at their reference level or at zero (adjusted p = "
            f"{c.value:.2g}). The set's p-value says that the variable matters somewhere."
        )
    ),
    "interval after selection": Entry(
        "The interval is lopsided on purpose. The set was reported because it passed a threshold, "
        "and it passed narrowly, so its estimate is probably too large. The interval allows for "
        "that, and can reach zero."
    ),
    "interval differs": Entry(
        "conf_int() gives the lead another interval, because it asks for that column's own effect "
        "with all the others held fixed. This one is for the set as a whole."
    ),
    "lead is weak": Entry(
        lambda c: f"The lead's own coefficient has an adjusted p-value of only {c.value:.2g}."
    ),
    "lead separates": Entry(
        "The lead separates the outcomes: it predicts some without error. The data then sets no "
        "bound on its effect, and the size shown depends on a prior."
    ),
    "fragile set": Entry(
        lambda c: f"The set is fragile: it vanishes without {phrases.deleted_row(c)}."
    ),
    "set from hidden factor": Entry(
        "The set may be due to a hidden factor: compare with hidden_factors='auto'."
    ),
    # Tests of groups of columns.
    "kept outside groups": Entry(
        lambda c: (
            f"{quoted(c.value)} are kept in the model, so each group's test adjusts for them, "
            "and does not test them."
        ),
        "To test them with their groups, pass a dict of each group's members in place of by.",
        UntestedColumnsWarning,
    ),
    "group incomplete": Entry(
        lambda c: f"The test leaves out {c.columns}: see result.aliased.",
        category=UntestedColumnsWarning,
    ),
    "groups incomplete": Entry(
        lambda c: (
            f"{count(len(c.value['groups']), 'set')} ({quoted(c.value['groups'])}) could not be "
            f"tested in full, for want of {quoted(c.value['lacking']) or 'any column'}. The "
            "table's 'absent' and 'untested' columns list the names to check; a set that is left "
            "empty has a NaN p-value."
        ),
        lambda c: c.value["advice"],
        UntestedColumnsWarning,
    ),
    "members mask": Entry(f"The members {_MASK}", _USE_SCORE, EstimatorWarning),
    "members of groups mask": Entry(
        lambda c: f"The members of {str(c.value)!r}, and perhaps of other groups, {_MASK}",
        _USE_SCORE,
        EstimatorWarning,
    ),
    "groups mask": Entry(
        lambda c: (
            f"The groups {quoted(c.value['groups'], 10)} mask each other. None is "
            "significant when it is adjusted for the others, but together they have "
            f"p = {c.value['pvalue']:.2g} by the score test. At least one of them matters, and the "
            "data cannot say which."
        ),
        "Test and report them as one group.",
        EstimatorWarning,
    ),
    "fragile group": Entry(
        f"The group's finding {_VANISHES}", phrases.advise_outliers, FragileDiscoveryWarning
    ),
    "fragile groups": Entry(
        lambda c: f"The finding of {quoted(c.value)} {_VANISHES}",
        phrases.advise_outliers,
        FragileDiscoveryWarning,
    ),
    "fragile cluster": Entry(
        lambda c: f"The cluster of {quoted(c.value, 3)} {_VANISHES}",
        phrases.advise_outliers,
        FragileDiscoveryWarning,
    ),
    # Type III tests, whose values are the names of terms.
    "terms inestimable": Entry(
        lambda c: (
            f"The Type III hypotheses of {quoted(c.value)} cannot be estimated in full: "
            f"{phrases.WHY_INESTIMABLE}. Each is tested as far as it can be, with a smaller "
            "df_num, or is NaN."
        ),
        "Merge levels, or leave out the interaction. For a factor that is nested in another, "
        "compare the outer one's levels with marginal_contrasts(), or make it a random effect.",
        AliasWarning,
    ),
    "terms outside targets": Entry(
        lambda c: f"The terms {quoted(c.value)} need columns outside the targets, and are NaN.",
        "Name those in targets too.",
        UntestedColumnsWarning,
    ),
    "terms with few clusters": Entry(
        lambda c: (
            f"The robust tests of {quoted(c.value)} are NaN, since they have too many "
            "degrees of freedom for so few clusters."
        ),
        "Compare with a fit that has use_t=True and no cov_type.",
        UntestedColumnsWarning,
    ),
    # One response of fit_many.
    "new reference": Entry(
        lambda c: (
            f"The rows lack a factor's reference level, so the level of {quoted(c.value)} is "
            "the reference, as it would be in a fit of these rows. The coefficients are measured "
            "against it, unlike those of other responses. Tests that need the absent level are NaN."
        ),
        category=InputWarning,
    ),
}
