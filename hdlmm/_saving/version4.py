"""Format version 4 lacked the fields below. Every other field means what it did."""

from .encoded import Encoded, Fields, State, make_dict, make_record, map_records

#: For each record, its new fields with the values that say "not known" or "none".
_ADDED: dict[str, Fields] = {
    "encoder": {"nested": make_dict({})},
    "fitted_response": {"lacks_intercept": False},
    "study": {"ranges": None, "derived": make_dict({})},
}


def upgrade(state: State) -> State:
    """Return the state in version 5."""
    seen: dict[int, Encoded] = {}
    parts = {name: map_records(part, _with_new_fields, seen) for name, part in state.items()}
    return parts | {"format_version": 5}


def _with_new_fields(name: str, fields: Fields) -> Encoded:
    return make_record(name, _ADDED.get(name, {}) | fields)
