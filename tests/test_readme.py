"""The README's first example runs as it is printed, without a download."""

import doctest
from pathlib import Path


def test_the_first_example_prints_what_the_readme_shows():
    text = (Path(__file__).parents[1] / "README.rst").read_text(encoding="utf-8")
    first = text[: text.index("Cholesterol in mice")]
    example = doctest.DocTestParser().get_doctest(first, {}, "README", None, None)
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted > 5
    assert outcome.failed == 0
