"""Format version 3 had one flat record for a fit, and could leave out fields that had a default."""

import numpy as np

from .encoded import (
    Encoded,
    Fields,
    State,
    make_array,
    make_dict,
    make_record,
    make_tuple,
    map_records,
    read_array,
    read_record,
)

#: For each record, what the absence of a field means.
_DEFAULTS: dict[str, Fields] = {
    "checks": {
        "stand_ins": make_record("stand_in_table", {"by_column": make_dict({})}),
        "fragile": [],
        "few_df": make_dict({}),
        "needs_slope": [],
        "near_copies": make_dict({}),
        "hidden": [],
        "stand_in_pairs": make_dict({}),
        "paired": [],
        "screenable": [],
        "on_one_group": [],
    },
    "columns": {"covariates": []},
    "effects": {"structure": None, "change": None},
    "encoder": {
        "row_dependent": [],
        "offset": None,
        "typical": make_dict({}),
        "told_by": make_dict({}),
    },
    "estimates": {"errors": None, "swap_allowance": None, "boost": None, "inflation": None},
    "factor": {"wants_numbers": True},
    "fit": {
        "centre": None,
        "recoded": None,
        "origin_is_far": False,
        "step_correlation": 0.0,
        "noise_share": 1.0,
        "log_likelihood": None,
        "n_parameters": 0,
        "time_step": 1.0,
        "hidden_scores": make_array(np.empty((0, 0))),
        "unidentified": [],
        "capped": [],
        "split_terms": [],
        "can_cluster": False,
        "is_binary": False,
        "relatives": make_array(np.empty(0)),
        "covariates": [],
        "n_events": None,
        "separating": [],
        "small_groups": [],
        "runaway": [],
    },
    "fitted_term": {"slope": None},
    "fragile": {"factor": 0, "is_suspect": True},
    "labels": {"factors": [], "relatives": [], "sources": make_dict({})},
    "observations": {
        "weights": None,
        "times": None,
        "kinship": None,
        "further": make_dict({}),
        "series": 0,
        "gaps": None,
        "relatives": None,
        "own_kinship": None,
        "trials": None,
        "offsets": make_dict({}),
    },
    "rivals": {"nearest": -1},
    "rows": {"families": "", "label_column": "", "label_values": []},
    "satterthwaite": {"bias": None},
    "settings": {
        "use_t": False,
        "cov_type": "nonrobust",
        "screen_slopes": False,
        "free": None,
        "start_params": None,
        "full_output": False,
        "family": "gaussian",
        "is_one_of_many": False,
        "hidden_factors": None,
    },
    "study": {
        "structures": make_tuple([]),
        "fill": None,
        "n_filled": 0,
        "time_unit": "",
        "series": 0,
        "groups_are_index": False,
        "info": None,
        "genotypes": False,
        "event": None,
        "index_has_labels": False,
        "means": None,
        "dispersion": 0.0,
        "offsets": make_dict({}),
    },
}
#: The parts of a fit, and the fields that move into each.
_PARTS = {
    "design": "intercept aliases collinear split_terms covariates kept kept_because hidden_scores",
    "screening": "selected refit_coef settled capped confounding",
    "random": "terms scale phi converged relatives unidentified origin_is_far can_cluster "
    "time_step step_correlation noise_share",
    "response": "log_likelihood n_parameters has_two_values is_skewed_count n_events n_rarer "
    "dispersion is_dispersion_estimated overdispersion excess_zeros separating small_groups "
    "runaway",
}


def upgrade(state: State) -> State:
    """Return the state in version 4, where every record has all of its fields."""
    complete = {name: map_records(part, _with_defaults) for name, part in state.items()}
    if "fit" in complete:
        complete["fit"] = _in_parts(
            read_record(complete["fit"]), read_record(state["study"])["nobs"]
        )
    return complete | {"format_version": 4}


def _in_parts(fit: Fields, n_rows: int) -> Encoded:
    n_events = fit["n_events"]
    fit["n_rarer"] = None if n_events is None else min(n_events, n_rows - n_events)
    fit["converged"] = fit.pop("variances_converged")
    fit["has_two_values"] = fit.pop("is_binary")
    fit |= {"is_skewed_count": False, "is_dispersion_estimated": False}
    fit |= {"dispersion": 0.0, "overdispersion": 1.0, "excess_zeros": 0}
    for part, names in _PARTS.items():
        fit[part] = make_record(f"fitted_{part}", {name: fit.pop(name) for name in names.split()})
    return make_record("fit", fit)


def _with_defaults(name: str, fields: Fields) -> Encoded:
    fields = _DEFAULTS.get(name, {}) | fields
    if name == "study":
        fields["family_name"] = "gaussian" if fields["event"] is None else "binomial"
    if name == "observations":
        fields["exog"] = _as_matrix(fields["exog"])
    return make_record(name, fields)


def _as_matrix(exog: Encoded) -> Encoded:
    """Version 3 held the fixed effects as one array, with its gaps already filled."""
    storage = make_record("array_storage", {"values": exog, "missing": None})
    positions = make_array(np.arange(read_array(exog).shape[1]))
    part = make_record("part", {"storage": storage, "positions": positions})
    return make_record("matrix", {"parts": [part], "gaps": None, "fill": None})
