from dataclasses import dataclass, replace

import pytest

from hdlmm._saving.schema import RECORDS, Record


@dataclass(frozen=True)
class Circle:
    radius: float
    labels: list[str]
    cache: float | None = None


#: A file of this record has a diameter and a colour, and had no labels at first.
CIRCLE = Record(
    Circle,
    "diameter colour",
    added={"labels": []},
    derived="cache",
    write={"diameter": lambda circle: 2 * circle.radius, "colour": lambda _: "black"},
    read={"radius": lambda saved: saved["diameter"] / 2},
)


@pytest.mark.parametrize("tag", RECORDS)
def test_every_field_of_a_class_is_saved_or_declared_as_derived(tag):
    assert RECORDS[tag].mismatches() == set()


def test_a_field_that_the_schema_forgets_or_the_class_lacks_is_noticed():
    assert CIRCLE.mismatches() == set()
    assert replace(CIRCLE, derived="").mismatches() == {"cache"}
    assert replace(CIRCLE, fields="diameter colour area").mismatches() == {"area"}


def test_a_class_can_gain_and_lose_fields_while_its_file_keeps_them():
    saved = CIRCLE.to_fields(Circle(1.5, ["a"], cache=7.0))
    assert saved == {"diameter": 3.0, "colour": "black", "labels": ["a"]}
    assert CIRCLE.from_fields(saved) == Circle(1.5, ["a"])


def test_each_older_file_gets_its_own_value_of_an_added_field():
    first, second = (CIRCLE.from_fields({"diameter": 3.0, "colour": "red"}) for _ in range(2))
    assert first == Circle(1.5, [])
    assert first.labels is not second.labels


def test_a_renamed_field_keeps_its_name_in_the_file():
    record = Record(Circle, "r labels cache", renamed={"r": "radius"})
    saved = record.to_fields(Circle(1.5, []))
    assert saved == {"r": 1.5, "labels": [], "cache": None}
    assert record.from_fields(saved) == Circle(1.5, [])
    assert record.mismatches() == set()
