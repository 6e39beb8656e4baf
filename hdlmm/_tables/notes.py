"""Sentences that several tables print."""

from .._core.fit import Fit
from .._data.study import Study


def about_tests(fit: Fit) -> str:
    """Say what the p-values and intervals rest on."""
    allowance = " They include the bias allowance." * (not fit.is_whole)
    if fit.settings.cov_type == "cluster":
        return f"The errors are cluster-robust.{allowance}"
    if fit.settings.use_t:
        return f"The degrees of freedom are Satterthwaite's.{allowance}"
    advice = " For degrees of freedom, use fit(use_t=True)."
    advice *= "use_t" not in fit.family.refused_options
    return f"Tests and intervals take the variances as known.{allowance}{advice}"


def about_scale(study: Study, on_link_scale: bool) -> str:
    """Say what scale the numbers have, and for which groups they hold."""
    sentences = ["Offsets are zero, and an exposure is 1."] * bool(study.offsets)
    if study.family.has_link:
        if on_link_scale:
            sentences.insert(0, "The scale is the link's: which='mean' turns it back.")
        if study.labels.group_labels is not None:
            sentences.append(
                "The numbers are conditional on the random effects: they hold for a group whose "
                "effects are zero, and are no average over groups."
            )
    return " ".join(sentences)
