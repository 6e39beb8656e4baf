"""Type III tests, written on the factors' levels so that no coding can change them."""

from collections.abc import Collection, Iterator
from functools import reduce

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import null_space

from .._core.design.aliasing import Aliases
from .._core.fit import Fit
from .._core.linalg import Floats, Indices, independent_columns
from .._data.formula.coding import Block
from .._data.study import Study
from .._hypotheses.tester import Tester
from .._utils.messages import quoted, warn
from ..exceptions import AliasWarning
from .estimable import WHY_INESTIMABLE, on_estimated, that_matter, unseen_parts
from .grid import Grid, blocks_of
from .noted import noted
from .notes import about_tests

_DRAWS = 10_000


def anova(study: Study, fit: Fit, tester: Tester) -> pd.DataFrame:
    """Test every term of a model held whole, or else the kept ones."""
    kept = None if fit.is_whole else fit.design.kept
    hypotheses = type_three(study, fit.design.aliases, kept)
    rows = {}
    for name, matrix in hypotheses.items():
        rows[name] = [np.nan, 0, np.nan, np.nan]
        if matrix.shape[0]:
            statistic, pvalue, df_num, df_denom = tester.constraint(matrix, _DRAWS, 0)
            rows[name] = [statistic, df_num, df_denom, pvalue]
    columns = ["statistic", "df_num", "df_denom", "pvalue"]
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="term"), columns)
    method = "Wald's F" if fit.is_whole else "the largest |z| against the first level"
    return noted(
        table,
        f"Type III tests by {method}. Other factors are averaged equally, and a number in an",
        "interaction is at zero" + ("." if fit.is_whole else ", or at its mean if it is screened."),
        about_tests(fit),
    )


def type_three(
    study: Study, aliases: Aliases, kept: Collection[int] | None
) -> dict[str, sparse.csr_array]:
    """Return the independent, estimable rows of each term's hypothesis.

    ``kept`` are the columns whose terms are wanted, or None for a model held whole.
    """
    if study.encoder is None and any(":" in n or "[T." in n for n in study.labels.columns):
        raise ValueError(
            "Type III tests need to know the factors, and this model was built from arrays. Build "
            "it from a formula, or test sets of columns with f_test."
        )
    hypotheses = {}
    partial = []
    relevant = that_matter(study, aliases, kept is None)
    for name, columns, rows in _terms(study, aliases, kept):
        rows = rows[independent_columns(rows.T)]
        unseen = unseen_parts(study, relevant, columns, rows)
        if unseen.any():
            unseen = unseen[:, unseen.any(axis=0)]
            rows = null_space((unseen / np.linalg.norm(unseen, axis=0)).T, 1e-7).T @ rows
            rows[np.abs(rows) < 1e-12] = 0
            partial.append(name)
        hypotheses[name] = on_estimated(study, aliases, columns, rows)
    if not hypotheses:
        raise ValueError(
            "The model keeps no term, so there is none to test. Name the study's factors in keep. "
            "For screened columns, use discoveries() or group_test()."
        )
    if partial:
        warn(
            f"The Type III hypotheses of {quoted(partial)} cannot be estimated in full: "
            f"{WHY_INESTIMABLE}. Each is tested as far as it can be, with a smaller df_num, or is "
            "NaN. Merge levels, or leave out the interaction.",
            AliasWarning,
        )
    return hypotheses


def _terms(
    study: Study, aliases: Aliases, kept: Collection[int] | None
) -> Iterator[tuple[str, Indices, Floats]]:
    """Yield each wanted term's name, some columns, and its hypothesis on them. Order is R's."""
    labels = study.labels
    wanted = set(range(len(labels.columns)) if kept is None else kept) - {study.intercept}
    owner = {j: name for name, columns in labels.terms.items() for j in columns}
    blocks = list(blocks_of(study))
    by_term: dict[str, list[Block]] = {}
    for block, _, positions in blocks:
        by_term.setdefault(owner[int(positions[0])], []).append(block)
    sizes = {
        position: width if contrasts is None else len(contrasts)
        for block, widths, _ in blocks
        for (position, contrasts), width in zip(block, widths, strict=True)
    }
    names = dict.fromkeys(owner.get(j, labels.columns[j]) for j in sorted(wanted))
    held = _held(study, blocks, wanted | aliases.keys()) if kept is not None else {}
    for name in sorted(names, key=lambda name: max(map(len, by_term.get(name, [[0]])))):
        if name not in by_term:
            yield name, np.array([labels.position[name]]), np.ones((1, 1))
            continue
        columns = np.concatenate([positions for _, _, positions in blocks])
        rows = [
            np.hstack([_part(own, block, widths, sizes, held) for block, widths, _ in blocks])
            for own in by_term[name]
        ]
        yield name, columns, np.vstack(rows)


def _held(
    study: Study, blocks: list[tuple[Block, list[int], Indices]], kept: set[int]
) -> dict[int, Floats]:
    """Return the typical value of each numeric factor that is in no kept term."""
    numeric = {p for block, _, _ in blocks for p, contrasts in block if contrasts is None}
    in_kept = {p for block, _, columns in blocks if kept.issuperset(columns) for p, _ in block}
    grid = Grid(study, None)
    return {position: grid.held(position) for position in numeric - in_kept}


def _part(
    own: Block, block: Block, widths: list[int], sizes: dict[int, int], held: dict[int, Floats]
) -> Floats:
    """Return the columns of one ``block`` in the hypothesis of the block ``own``.

    The hypothesis acts on each factor alone. It takes differences from the first level of a factor
    that ``own`` has in contrasts, every level of one that it has in full, and every column of a
    number. It averages over any other factor, and has any other number at zero unless it is held.
    """
    tested = {}
    for position, contrasts in own:
        levels = np.eye(sizes[position])
        is_reduced = contrasts is not None and contrasts.shape[1] < len(contrasts)
        tested[position] = levels[1:] - levels[0] if is_reduced else levels
    coded = {
        position: np.eye(width) if contrasts is None else contrasts
        for (position, contrasts), width in zip(block, widths, strict=True)
    }
    is_numeric = {position: contrasts is None for position, contrasts in (*own, *block)}
    order = list(dict.fromkeys([*tested, *coded]))
    factors = []
    for position in order:
        size = sizes[position]
        constant = np.full((size, 1), 0.0 if is_numeric[position] else 1.0)
        average = (
            held.get(position, np.zeros(size)) if is_numeric[position] else np.ones(size) / size
        )
        factors.append(tested.get(position, average[None]) @ coded.get(position, constant))
    # Each factor has a dimension for rows and one for columns. The block's first varies fastest.
    tensor = reduce(np.multiply.outer, factors, np.ones(()))
    of_columns = [2 * order.index(p) + 1 for p in [*(p for p in order if p not in coded), *coded]]
    tensor = tensor.transpose([*range(0, tensor.ndim, 2), *of_columns[::-1]])
    return tensor.reshape(-1, int(np.prod(widths)))
