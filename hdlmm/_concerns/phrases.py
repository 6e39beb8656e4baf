"""The parts of the catalogue's messages that depend on the fit, or that several entries share."""

from collections.abc import Sequence

from .._core.design.keeping import MAX_TERMS
from .._core.fit import Fit
from .._core.screening.forward import EVENTS_PER_COLUMN
from .._data.study import Study
from .._labelled.random_effects import term_names
from .._utils.messages import count, listing, quoted
from .concern import Case
from .unchecked import NOT_CHECKED

WHY_INESTIMABLE = (
    "the data has no rows in a cell that they need, or a column is constant or repeats others "
    "(see result.aliased)"
)


def advise_t(fit: Fit) -> str:
    """Suggest t, unless it is in use or would be refused."""
    is_open = not fit.settings.use_t and "use_t" not in fit.family.refused_options
    return " Pass use_t=True." * is_open


def advise_robust(fit: Fit) -> str:
    """Suggest robust errors, unless they are in use or would be refused."""
    is_open = fit.random.can_cluster and fit.settings.cov_type != "cluster"
    return " Compare with cov_type='cluster'." * is_open


def advise_reml(c: Case) -> str:
    """Suggest REML, or robust errors if REML is in use or would be refused."""
    if c.fit.settings.vc_method == "reml" or "vc_method" in c.fit.family.refused_options:
        return advise_robust(c.fit)
    return "Compare with fit(reml=True)."


def advise_slope(c: Case) -> str:
    """Suggest each way to a random slope that is open to this model."""
    is_screenable = set(c.fit.checks.screenable) >= set(c.concern.columns)
    remedies = ["pass screen_slopes=True"] * (is_screenable and not c.fit.settings.screen_slopes)
    remedies += ["add a random slope"] * ("kinship" not in c.study.structures)
    remedy = " or ".join(remedies) or "treat its p-value as too small"
    return f"{remedy[0].upper()}{remedy[1:]}."


def _variables(columns: Sequence[int], study: Study) -> list[str]:
    """Name the terms of these columns as a formula would: "arm", and not "arm[T.B]"."""
    labels, wanted = study.labels, set(columns)
    terms = {j: name for name, own in labels.terms.items() for j in own if j in wanted}
    return list(dict.fromkeys(terms.get(j) or labels.columns[j].split("[T.")[0] for j in columns))


def class_name(modifiers: Sequence[int], study: Study) -> str:
    """Name a class of columns by the highest of the terms that they are products with."""
    if not modifiers:
        return "plain columns"
    below = {j for t in study.columns.terms if t.columns[0] in modifiers for j in t.lower_order}
    highest = [j for j in modifiers if j not in below]
    return f"products with {' and '.join(_variables(highest, study))}"


def excess_variance(c: Case) -> str:
    """Say how much more one class's z statistics vary than the model says."""
    name, ratio = class_name(c.value.modifiers, c.study), c.value.ratio
    if "kinship" in c.study.structures:
        return (
            f"The {name} are inflated: their median z² reaches {ratio:.1f} times the usual 0.455."
        )
    return f"The estimates of the {name} have {ratio:.1f} times the variance that the model says."


def wrong_covariance(c: Case) -> str:
    """Say what a wrong covariance does to one class of columns."""
    return (
        f"The model's covariance seems wrong. {excess_variance(c)} Their p-values are too small, "
        "and findings among them may be false."
    )


def why_unchecked(c: Case) -> str:
    """Say why no class of columns was checked."""
    fit = c.fit
    if fit.is_whole:
        return f"{NOT_CHECKED}, because the check needs screened columns."
    if not fit.family.is_linear:
        return (
            f"{NOT_CHECKED}, because the check is not calibrated for events and counts. If "
            "screened columns interact with a variable, compare with a model that gives it a "
            "random slope."
        )
    return (
        f"{NOT_CHECKED}: too few columns or rows are left, or an earlier version saved this result."
    )


def advise_covariance(c: Case, can_be_robust: bool) -> str:
    """Suggest what fits the kind of excess that was found, and is open to this model."""
    remedies = [_slope_remedy(c), _variance_remedy(c)]
    if c.value.in_rows and "kinship" not in c.study.structures:
        remedies.reverse()
    if can_be_robust and c.fit.random.can_cluster:
        remedies.append("fit with cov_type='cluster'")
    remedy = "; or ".join(filter(None, remedies))
    if not remedy:
        return "Look for an omitted random effect, or for a variable that the noise depends on."
    return f"{remedy[0].upper()}{remedy[1:]}."


def _slope_remedy(c: Case) -> str:
    """Write the random term that the class calls for, if the model lacks it."""
    chosen = {slope.column for slope in c.fit.random.slopes}
    columns = [j for j in c.value.slopes if j not in chosen]
    if not columns:
        return ""
    variables = _variables(columns, c.study)
    term = f"{' + '.join(variables)} | {term_names(c.study.labels)[c.value.factor].name}"
    if "kinship" not in c.study.structures:
        return (
            f"give that factor a random slope, with (1 + {term}) in the place of its present term"
        )
    # Each level of a factor gets its own genetic effect, but a number needs the intercept too.
    is_number = all(name in c.study.labels.position for name in variables)
    return (
        f"give the related groups random slopes, with ({int(is_number)} + {term}) in the place of "
        "their present term"
    )


def _variance_remedy(c: Case) -> str:
    """Write the argument ``variance``, if single rows show the excess."""
    # Unstructured errors already differ between visits, but not between subjects.
    is_covered = "unstructured" in c.study.structures and c.value.slopes
    if not (c.value.in_rows and c.value.modifiers) or is_covered:
        return ""
    formula = " + ".join(_variables(c.value.modifiers, c.study))
    return f'let the noise differ, by building the model with variance="~ {formula}"'


def advise_more_columns(c: Case) -> str:
    """Say what else limits the number of selected columns, or how to select more."""
    if c.fit.response.n_events is not None:
        return (
            f"This model also selects at most one column for every {EVENTS_PER_COLUMN} events, or "
            "as many of a rarer outcome."
        )
    by_moments = c.fit.settings.vc_method == "henderson"
    return "REML may allow more columns: use reml=True instead." * by_moments


def advise_dispersion(c: Case) -> str:
    """Say that the tests allow for overdispersion, or how to make them do so."""
    response, family = c.fit.response, c.fit.family
    if response.is_dispersion_estimated:
        return (
            f"The tests allow for that, with a dispersion of {response.dispersion:.3g}, which is "
            f"{family.dispersion}."
        )
    return f"P-values are too small, and intervals too short. {family.if_overdispersed}"


def advise_outliers(c: Case) -> str:
    """Say what to do about a group test that rests on one row or one group."""
    robust = " Compare with a fit that has cov_type='cluster'." * c.fit.random.can_cluster
    return f"Look for outliers.{robust}"


def why_screened(c: Case) -> str:
    """Say what alone made the model a screened one, and how to hold it whole."""
    why = {
        "few df": "its terms take over half of the degrees of freedom of a variance",
        "small": "some of its columns are parts of a whole",
    }.get(c.fit.design.kept_because, f"it has over {MAX_TERMS} terms")
    message = f"The model was screened because {why}."
    if c.fit.settings.hidden_factors:  # They are estimated from the screened columns.
        return message
    everything = "keep=model.exog_names" if "all" in c.study.labels.position else 'keep="all"'
    return f"{message} There are enough rows to fit every term: build it with {everything}."


def aliases(c: Case) -> str:
    """List the columns that cannot be estimated, each with the reason."""
    cases = []
    for column, name in zip(c.concern.columns, c.names, strict=True):
        others = c.fit.design.aliases[column]
        verb = "repeats" if len(others) == 1 else "collinear with"
        cause = f"{verb} {quoted(c.study.labels.names(others), 3)}"
        is_constant = others in ((), (c.fit.design.intercept,))
        cases.append(f"{name!r} ({'constant' if is_constant else cause})")
    return listing(cases)


def deletions(c: Case) -> str:
    """List the fragile columns, each with what it rests on. Naming that takes the data."""
    labels, data = c.study.labels, c.study.observations
    cases = []
    for case in c.concern.rows:
        deleted = "one group" if case.whole_group else "one row"
        if data is not None and case.whole_group and labels.group_labels:
            term = term_names(labels)[case.factor]
            levels = {0: data.groups, **data.further}
            noun = term.name if labels.factors else "group"
            deleted = f"{noun} {term.levels[levels[case.factor][case.row]]}"
        elif data is not None:
            deleted = f"row {data.rows.labels[case.row]}"
        cases.append(f"{labels.columns[case.column]!r} without {deleted}")
    return listing(cases, 20)


def deleted_row(c: Case) -> str:
    """Name the one row, or the row of the one group, on which a signal set rests."""
    (case,) = c.concern.rows
    return "the group of " * case.whole_group + f"row {c.study.data.rows.labels[case.row]}"


def replacing_pairs(c: Case) -> str:
    """List the columns, each with the two that can replace it."""
    pairs = c.fit.checks.stand_in_pairs
    triples = (c.study.labels.names([j, *pairs[j]]) for j in c.concern.columns)
    return listing([f"{own!r} by {first!r} with {second!r}" for own, first, second in triples], 20)


def near_copies(c: Case) -> str:
    """List the columns, each with its nearest copy."""
    names, nearest = c.study.labels.columns, c.fit.checks.near_copies
    return listing([f"{names[j]!r} and {names[nearest[j][0]]!r}" for j in c.concern.columns], 2)


def random_terms(c: Case) -> str:
    """List the random terms whose positions are the concern's value."""
    return quoted(term_names(c.study.labels)[t].name for t in c.value)


def number_of_groups(c: Case) -> str:
    """Say how many independent units the data has."""
    noun = "group" if c.study.labels.n_levels else "independent row"
    return f"The data has {count(c.value, noun)}."


def spare_rows(c: Case) -> str:
    """Say how many rows are left for the noise."""
    return (
        f"About {count(c.value, 'row')} can inform the residual variance, after one is counted for "
        "each group and each selected column."
    )


def share_of_groups(c: Case) -> str:
    """Say how much of a random effect the selected columns could explain."""
    return (
        f"The selected columns could explain up to {c.value:.0%} of the differences between groups."
    )
