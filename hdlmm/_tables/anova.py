"""Type III tests, written on the factors' levels so that no coding can change them."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import reduce

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import null_space

from .._concerns import Concern, warn_of
from .._core.design.aliasing import Aliases
from .._core.fit import Fit
from .._core.linalg import Floats, Indices, independent_columns
from .._data.formula.coding import Block
from .._data.study import Study
from .._hypotheses.syntax import marginal
from .._hypotheses.tester import Tester
from .._utils.messages import quoted
from .estimable import (
    on_estimated,
    that_matter,
    unseen_parts,
    without_aliases,
)
from .grid import Grid, blocks_of
from .noted import noted
from .notes import about_tests

_DRAWS = 10_000


@dataclass(frozen=True)
class TypeThree:
    """The independent, estimable rows of each term's hypothesis, over all the model's columns."""

    rows: dict[str, sparse.csr_array]
    partial: list[str]  # the terms whose hypotheses cannot be estimated in full

    def tests(
        self, aliases: Aliases, tester: Tester
    ) -> tuple[dict[str, list[float]], list[Concern]]:
        """Return each term's statistic, p-value and two df, and why any is not tested in full."""
        found = {}
        untested, unresolved = [], []
        for name, rows in self.rows.items():
            found[name] = [np.nan, np.nan, 0, np.nan]
            matrix = without_aliases(rows, aliases)
            if np.any(tester.slots[matrix.indices] < 0):
                untested.append(name)
            elif matrix.shape[0]:
                found[name] = tester.constraint(marginal(matrix), _DRAWS, 0)
                unresolved += [name] * bool(np.isnan(found[name][1]))
        terms = {
            "terms inestimable": self.partial,
            "terms outside targets": untested,
            "terms with few clusters": unresolved,
        }
        return found, [Concern(code, value=names) for code, names in terms.items() if names]


def anova(study: Study, fit: Fit, tester: Tester) -> pd.DataFrame:
    """Test every term of a model held whole, or else the kept ones."""
    aliases = fit.design.aliases
    hypotheses = type_three(study, aliases, None if fit.is_whole else fit.design.kept)
    rows, concerns = hypotheses.tests(aliases, tester)
    warn_of(concerns, study, fit)
    columns = ["statistic", "pvalue", "df_num", "df_denom"]
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="term"), columns)
    method = "Wald's F" if fit.is_whole else "the largest |z| against the first level"
    if absolute := _in_full(study, list(rows)):
        method = method.replace(" against the first level", "")
    if fit.is_whole and fit.response.separating:
        method += ", or under separation the deviance"
    return noted(
        table[["statistic", "df_num", "df_denom", "pvalue"]],
        f"Type III tests by {method}. Other factors are averaged equally, and a number in an",
        "interaction is at zero" + ("." if fit.is_whole else ", or at its mean if it is screened."),
        f"The model has no intercept, so the test of {quoted(absolute)} asks whether the mean of "
        "every level is zero, and not whether the levels differ. For that, fit an intercept."
        * bool(absolute),
        about_tests(fit),
    )


def _in_full(study: Study, names: list[str]) -> list[str]:
    """Name those of the terms that have a column for every cell, in the place of an intercept."""
    in_full = {
        int(positions[0])
        for block, _, positions in blocks_of(study)
        if block and all(c is not None and c.shape[0] == c.shape[1] for _, c in block)
    }
    return [name for name in names if in_full.intersection(study.labels.terms.get(name, []))]


def type_three(
    study: Study, aliases: Aliases, kept: Collection[int] | None, is_subset: bool = False
) -> TypeThree:
    """Write the hypotheses of the ``kept`` columns' terms, or with None of a model held whole.

    A study that ``is_subset`` of the rows which its formula coded may lack some levels.
    """
    if study.encoder is None and any(":" in n or "[T." in n for n in study.labels.columns):
        raise ValueError(
            "Type III tests need to know the factors, and this model was built from arrays. Build "
            "it from a formula, or test sets of columns with f_test."
        )
    hypotheses = {}
    partial = []
    relevant = that_matter(study, aliases, kept is None)
    for name, columns, rows in _terms(study, aliases, kept, is_subset):
        rows = rows[independent_columns(rows.T)] if len(rows) else rows
        unseen = unseen_parts(study, relevant, columns, rows)
        if unseen.any():
            unseen = unseen[:, unseen.any(axis=0)]
            rows = null_space((unseen / np.linalg.norm(unseen, axis=0)).T, 1e-7).T @ rows
            rows[np.abs(rows) < 1e-12] = 0
            partial.append(name)
        hypotheses[name] = on_estimated(study, {}, columns, rows)
    if not hypotheses:
        raise ValueError(
            "The model keeps no term, so there is none to test. Name the study's factors in keep. "
            "For screened columns, use discoveries() or group_test()."
        )
    return TypeThree(hypotheses, partial)


def _terms(
    study: Study, aliases: Aliases, kept: Collection[int] | None, is_subset: bool
) -> Iterator[tuple[str, Indices, Floats]]:
    """Yield each wanted term's name, some columns, and its hypothesis on them. Order is R's."""
    labels = study.labels
    wanted = set(range(len(labels.columns)) if kept is None else kept) - {study.intercept}
    owner = {j: name for name, columns in labels.terms.items() for j in columns}
    blocks = list(blocks_of(study))
    by_term: dict[str, list[Block]] = {}
    for block, _, positions in blocks:
        by_term.setdefault(owner[int(positions[0])], []).append(block)
    # Each factor's levels, or its columns, as the rows of an identity matrix.
    levels = {
        position: np.eye(width if contrasts is None else len(contrasts))
        for block, widths, _ in blocks
        for (position, contrasts), width in zip(block, widths, strict=True)
    }
    for block, _, positions in blocks if is_subset else []:
        if len(block) == 1 and (contrasts := block[0][1]) is not None:
            seen = np.unique(study.data.exog[:, positions], axis=0)
            is_present = [np.isclose(row, seen).all(axis=1).any() for row in contrasts]
            levels[block[0][0]] = levels[block[0][0]][is_present]
    names = dict.fromkeys(owner.get(j, labels.columns[j]) for j in sorted(wanted))
    held = _held(study, blocks, wanted | aliases.keys()) if kept is not None else {}
    for name in sorted(names, key=lambda name: max(map(len, by_term.get(name, [[0]])))):
        if name not in by_term:
            yield name, np.array([labels.position[name]]), np.ones((1, 1))
            continue
        columns = np.concatenate([positions for _, _, positions in blocks])
        rows = [
            np.hstack([_part(own, block, widths, levels, held) for block, widths, _ in blocks])
            for own in by_term[name]
        ]
        yield name, columns, np.vstack(rows)


def _held(
    study: Study, blocks: list[tuple[Block, list[int], Indices]], kept: set[int]
) -> dict[int, Floats]:
    """Return the typical value of each factor that is in no kept term, or its levels' shares."""
    numeric = {p for block, _, _ in blocks for p, contrasts in block if contrasts is None}
    in_kept = {p for block, _, columns in blocks if kept.issuperset(columns) for p, _ in block}
    grid = Grid(study, None, kept)
    return grid.shares | {position: grid.held(position) for position in numeric - in_kept}


def _part(
    own: Block, block: Block, widths: list[int], levels: dict[int, Floats], held: dict[int, Floats]
) -> Floats:
    """Return the columns of one ``block`` in the hypothesis of the block ``own``.

    The hypothesis acts on each factor alone. It takes differences from the first level of a factor
    that ``own`` has in contrasts, every level of one that it has in full, and every column of a
    number. It averages over any other factor, and has any other number at zero unless it is held.
    """
    tested = {}
    for position, contrasts in own:
        rows = levels[position]
        is_reduced = contrasts is not None and contrasts.shape[1] < len(contrasts)
        tested[position] = rows[1:] - rows[0] if is_reduced else rows
    coded = {
        position: np.eye(width) if contrasts is None else contrasts
        for (position, contrasts), width in zip(block, widths, strict=True)
    }
    is_numeric = {position: contrasts is None for position, contrasts in (*own, *block)}
    order = list(dict.fromkeys([*tested, *coded]))
    factors = []
    for position in order:
        size = levels[position].shape[1]
        constant = np.full((size, 1), 0.0 if is_numeric[position] else 1.0)
        equally = np.zeros(size) if is_numeric[position] else levels[position].mean(axis=0)
        average = held.get(position, equally)
        factors.append(tested.get(position, average[None]) @ coded.get(position, constant))
    # Each factor has a dimension for rows and one for columns. The block's first varies fastest.
    tensor = reduce(np.multiply.outer, factors, np.ones(()))
    of_columns = [2 * order.index(p) + 1 for p in [*(p for p in order if p not in coded), *coded]]
    tensor = tensor.transpose([*range(0, tensor.ndim, 2), *of_columns[::-1]])
    return tensor.reshape(-1, int(np.prod(widths)))
