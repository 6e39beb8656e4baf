"""The variances and the predicted random effects of a fit, labelled."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from .._core.fit import Fit
from .._core.linalg import Floats, Indices
from .._data.labels import Labels


@dataclass(frozen=True)
class Parameter:
    """One entry of a term's Ψ."""

    label: str  # in MixedLM's style, such as "g x time Cov"
    factor: str
    effect: str
    other: str  # the same as ``effect`` for a variance
    value: float
    place: tuple[int, int, int] = (0, 0, 0)  # the term, and the row and column of its Ψ


class RandomEffects:
    """The terms are the groups', the variance components, further factors, and screened slopes."""

    def __init__(self, fit: Fit, labels: Labels) -> None:
        self._fit, self._labels = fit, labels
        self._slopes = labels.names(fit.slopes)
        n_terms = len(fit.blups)
        #: The terms that vary between the model's own groups, and their effects in MixedLM's words.
        self.own = [0, *range(n_terms - len(self._slopes), n_terms)]
        self.names = [*labels.re_names, *self._slopes]

    def parameters(self) -> Iterator[Parameter]:
        """Yield every variance, and every covariance that was estimated."""
        labels, fit, group = self._labels, self._fit, self._labels.group_name
        terms = [(group, self._plain(labels.re_names), labels.re_names)]
        terms += [(name, [name], [name]) for name in labels.vc_names]
        for f in labels.factors:
            shown = [f.name if e == "Intercept" else f"{e} | {f.name}" for e in f.effects]
            terms.append((f.name, f.effects, shown))
        terms += [(group, [name], [name]) for name in self._slopes]
        for t, (factor, effects, shown) in enumerate(terms):
            psi, structure = fit.variances.covariances[t], fit.structures[t]
            for i, j in np.transpose(np.tril_indices(len(psi))).tolist():
                label = f"{shown[i]} Var" if i == j else f"{shown[j]} x {shown[i]} Cov"
                if i == j or structure == "unstructured" or psi[i, j] != 0:
                    yield Parameter(
                        label, factor, effects[j], effects[i], float(psi[i, j]), (t, i, j)
                    )

    def at_zero(self) -> list[str]:
        """Name the variances that were estimated as zero."""
        return [p.label[:-4] for p in self.parameters() if p.effect == p.other and p.value == 0]

    def table(self, ar1: bool) -> pd.DataFrame:
        """Tabulate the parameters, and those of the errors."""
        variances = self._fit.variances
        rows = [*self.parameters(), Parameter("Residual Var", "Residual", "", "", variances.scale)]
        kinds = ["variance" if p.effect == p.other else "covariance" for p in rows]
        if ar1:
            rows.append(Parameter("AR(1) phi", "Residual", "", "", variances.phi))
            kinds.append("correlation")
        cells = [
            (p.factor, p.effect, p.other, k, p.value) for p, k in zip(rows, kinds, strict=True)
        ]
        columns = ["factor", "effect", "other", "kind", "estimate"]
        return pd.DataFrame(cells, [p.label for p in rows], columns)

    def cov_re(self) -> pd.DataFrame:
        """Return Ψ for the model's own groups."""
        parts = [self._fit.variances.covariances[t] for t in self.own]
        size = len(self.names)
        return pd.DataFrame(block_diag(*parts).reshape(size, size), self.names, self.names)

    def vcomp(self) -> Floats:
        """Return the variance components."""
        components = self._fit.variances.covariances[1 : 1 + len(self._labels.vc_names)]
        return np.array([psi.item() for psi in components])

    def by_group(self) -> dict[Hashable, pd.Series]:
        """Return each group's effects, and those nested in it, as MixedLM does."""
        labels, own, effects = self._labels, self._own_blups(), {}
        components = [
            (name, columns, np.split(blups[:, 0], np.cumsum(list(map(len, columns)))))
            for name, columns, blups in self._components()
        ]
        for m, label in enumerate(labels.group_labels or []):
            names = self.names + [f"{n}[{c}]" for n, columns, _ in components for c in columns[m]]
            values = np.concatenate([own[m], *(parts[m] for _, _, parts in components)])
            effects[label] = pd.Series(values, index=names)
        return effects

    def places_by_group(self) -> list[Indices]:
        """Return where the effects of ``by_group`` lie among those of all terms."""
        blups = self._fit.blups
        starts = np.cumsum([0, *(effects.size for effects in blups)])
        places = [
            start + np.arange(b.size).reshape(b.shape)
            for start, b in zip(starts, blups, strict=False)
        ]
        parts: list[Any] = [places[t] for t in self.own]
        for t, columns in enumerate(self._labels.vc_columns, 1):
            parts.append(np.split(places[t][:, 0], np.cumsum(list(map(len, columns)))))
        groups = range(len(self._labels.group_labels or []))
        return [np.concatenate([part[m] for part in parts]) for m in groups]

    def by_factor(self) -> dict[str, pd.DataFrame]:
        """Return each factor's effects, as lme4 does."""
        labels, groups, frames = self._labels, self._labels.group_labels or [], {}
        if self.names:
            index = pd.Index(groups, tupleize_cols=False)
            frames[labels.group_name] = pd.DataFrame(
                self._own_blups(), index, self._plain(self.names)
            )
        for name, columns, blups in self._components():
            pairs = [(g, c) for g, of_group in zip(groups, columns, strict=True) for c in of_group]
            index = pd.Index(columns[0]) if len(groups) == 1 else pd.MultiIndex.from_tuples(pairs)
            key = f"{name} (vc)" if name in frames else name
            frames[key] = pd.DataFrame(blups, index, [name], copy=True)
        further = self._fit.blups[1 + len(labels.vc_names) :]
        for factor, blups in zip(labels.factors, further, strict=False):
            index = pd.Index(factor.levels, tupleize_cols=False)
            frames[factor.name] = pd.DataFrame(blups, index, factor.effects, copy=True)
        return frames

    def by_variance(self) -> dict[str, pd.Series]:
        """Return the effects that share each variance, labelled by their level or group."""
        labels, found = self._labels, {}
        groups = np.array(list(map(str, labels.group_labels or [])), dtype=object)
        levels = [groups, *(groups.repeat(list(map(len, c))) for c in labels.vc_columns)]
        levels += [np.array(list(map(str, f.levels))) for f in labels.factors]
        levels += [groups] * len(self._slopes)
        for parameter in self.parameters():
            term, i, j = parameter.place
            if i == j:
                found[parameter.label[:-4]] = pd.Series(self._fit.blups[term][:, i], levels[term])
        return found

    def _own_blups(self) -> Floats:
        return np.hstack([self._fit.blups[t] for t in self.own])

    def _components(self) -> Iterator[tuple[str, list[list[str]], Floats]]:
        labels = self._labels
        return zip(labels.vc_names, labels.vc_columns, self._fit.blups[1:], strict=False)

    def _plain(self, names: list[str]) -> list[str]:
        return ["Intercept" if name == self._labels.group_name else name for name in names]
