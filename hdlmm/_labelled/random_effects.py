"""The variances and the predicted random effects of a fit, labelled."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from .._core.fit import Fit, FittedTerm
from .._core.linalg import Floats, Indices
from .._core.variance_components.identification import NOISE, Place, error_place
from .._data.labels import Labels


@dataclass(frozen=True)
class TermNames:
    """The names of a random term of the groups, of a variance component or of a further factor."""

    name: str  # of its factor, or of the variance component
    columns: list[str]  # in lme4's words
    shown: list[str]  # in MixedLM's
    levels: Sequence[Any]  # a variance component's are pairs of a group and a column
    role: Literal["groups", "component", "further"]


@dataclass(frozen=True, kw_only=True)
class RandomTerm(FittedTerm, TermNames):
    """A random term's names, with its covariance and its predictions."""

    places: Indices  # (L, q) where its effects lie among those of all terms


@dataclass(frozen=True)
class Parameter:
    """One entry of a term's Ψ, or one parameter of the errors."""

    label: str  # in MixedLM's style, such as "g x time Cov"
    factor: str
    effect: str
    other: str  # the same as ``effect`` for a variance
    value: float
    place: Place
    own_kind: str = ""  # if it is neither a variance nor a covariance

    @property
    def kind(self) -> str:
        """What sort of parameter it is."""
        return self.own_kind or ("variance" if self.effect == self.other else "covariance")


def term_names(labels: Labels) -> list[TermNames]:
    """Name the model's own terms: the groups', the variance components, and further factors."""
    group = labels.group_name
    groups = labels.group_labels or []
    plain = ["Intercept" if name == group else name for name in labels.re_names]
    terms = [TermNames(group, plain, labels.re_names, groups, "groups")]
    for name, columns in zip(labels.vc_names, labels.vc_columns, strict=True):
        pairs = [(g, c) for g, of_group in zip(groups, columns, strict=True) for c in of_group]
        terms.append(TermNames(name, [name], [name], pairs, "component"))
    for f in labels.factors:
        shown = [f.name if e == "Intercept" else f"{e} | {f.name}" for e in f.effects]
        terms.append(TermNames(f.name, f.effects, shown, f.levels, "further"))
    return terms


class RandomEffects:
    """The model's random terms, followed by the slopes that screening chose."""

    def __init__(self, fit: Fit, labels: Labels) -> None:
        self._fit = fit
        self._labels = labels
        self._groups = labels.group_labels or []
        names = term_names(labels)
        for slope in fit.random.slopes:
            of = names[slope.factor]
            column = labels.columns[slope.column]
            shown = column if of.role == "groups" else f"{column} | {of.name}"
            names.append(TermNames(of.name, [column], [shown], of.levels, of.role))
        self.terms: list[RandomTerm] = []
        start = 0
        for named, fitted in zip(names, fit.random.terms, strict=True):
            places = start + np.arange(fitted.predictions.size).reshape(fitted.predictions.shape)
            self.terms.append(RandomTerm(**vars(named), **vars(fitted), places=places))
            start += places.size

    def with_role(self, role: str) -> list[RandomTerm]:
        """Return the terms of the groups, the variance components or those of further factors."""
        return [term for term in self.terms if term.role == role]

    def parameters(self) -> Iterator[Parameter]:
        """Yield every variance, and every covariance that was estimated."""
        for t, term in enumerate(self.terms):
            psi, shown, effects = term.covariance, term.shown, term.columns
            for i, j in np.transpose(np.tril_indices(len(psi))).tolist():
                label = f"{shown[i]} Var" if i == j else f"{shown[j]} x {shown[i]} Cov"
                if i == j or term.structure == "unstructured" or psi[i, j] != 0:
                    yield Parameter(
                        label, term.name, effects[j], effects[i], float(psi[i, j]), (t, i, j)
                    )

    def with_errors(self, ar1: bool) -> list[Parameter]:
        """List the parameters, and then those of the errors."""
        random, response = self._fit.random, self._fit.response
        errors = list(self._of_visits())
        if self._fit.family.has_scale and not errors:
            errors.append(Parameter("Residual Var", "Residual", "", "", random.scale, NOISE))

        def add(label: str, effect: str, value: float, kind: str) -> None:
            place = error_place(len(errors) - 1)
            errors.append(Parameter(label, "Residual", effect, effect, value, place, kind))

        if ar1:
            add("AR(1) phi", "", random.phi, "correlation")
        for name, log_ratio in zip(self._labels.variance_names, random.log_ratios, strict=True):
            add(f"{name} Var ratio", name, float(np.exp(log_ratio)), "variance ratio")
        if response.is_dispersion_estimated or response.dispersion:
            value = response.dispersion
            errors.append(Parameter("dispersion", "Residual", "", "", value, NOISE, "dispersion"))
        return [*self.parameters(), *errors]

    def _of_visits(self) -> Iterator[Parameter]:
        """Yield the variances of unstructured errors and then their covariances, as θ has them."""
        if (sigma := self._fit.random.visit_covariance) is None:
            return
        names = [f"{self._labels.visit_name or 'visit'}[{v}]" for v in self._labels.visits]
        below = np.transpose(np.tril_indices(len(names), -1)).tolist()
        for k, (i, j) in enumerate([*((i, i) for i in range(len(names))), *below]):
            label = f"{names[i]} Var" if i == j else f"{names[j]} x {names[i]} Cov"
            value, place = float(sigma[i, j]), error_place(k - 1)
            yield Parameter(f"Residual {label}", "Residual", names[j], names[i], value, place)

    def error_covariance(self) -> pd.DataFrame | None:
        """Return the covariance of unstructured errors, by visit."""
        if (sigma := self._fit.random.visit_covariance) is None:
            return None
        visits = pd.Index(self._labels.visits, name=self._labels.visit_name or None)
        return pd.DataFrame(sigma, visits, visits, copy=True)

    def at_zero(self) -> list[str]:
        """Name the variances that were estimated as zero."""
        return [p.label[:-4] for p in self.parameters() if p.effect == p.other and p.value == 0]

    def table(self, ar1: bool) -> pd.DataFrame:
        """Tabulate the parameters, and those of the errors."""
        found = self.with_errors(ar1)
        rows = [(p.factor, p.effect, p.other, p.kind, p.value) for p in found]
        columns = ["factor", "effect", "other", "kind", "estimate"]
        return pd.DataFrame(rows, [p.label for p in found], columns)

    def cov_re(self) -> pd.DataFrame:
        """Return Ψ for the model's own groups."""
        own = self.with_role("groups")
        names = [name for term in own for name in term.shown]
        psi = block_diag(*(term.covariance for term in own)).reshape(len(names), len(names))
        return pd.DataFrame(psi, names, names)

    def vcomp(self) -> Floats:
        """Return the variance components."""
        return np.array([term.covariance.item() for term in self.with_role("component")])

    def by_group(self) -> dict[Hashable, pd.Series]:
        """Return each group's effects, and those nested in it, as MixedLM does."""
        values = np.concatenate([term.predictions.ravel() for term in self.terms])
        places = self.places_by_group()
        return {g: pd.Series(values[list(at.values())], list(at)) for g, at in places.items()}

    def places_by_group(self) -> dict[Hashable, dict[str, int]]:
        """Return the names of each group's effects, and where they lie among those of all terms."""
        places: dict[Hashable, dict[str, int]] = {group: {} for group in self._groups}
        for term in self.with_role("groups"):
            for group, row in zip(term.levels, term.places.tolist(), strict=False):
                places[group].update(zip(term.shown, row, strict=True))
        for term in self.with_role("component"):
            for (group, column), place in zip(term.levels, term.places[:, 0], strict=True):
                places[group][f"{term.name}[{column}]"] = place
        return places

    def by_factor(self) -> dict[str, pd.DataFrame]:
        """Return each factor's effects, as lme4 does."""
        frames: dict[str, pd.DataFrame] = {}
        for term in (term for term in self.terms if term.columns):
            key = term.name
            index = pd.Index(term.levels, tupleize_cols=term.role == "component")
            if term.role == "component":
                key += " (vc)" * (key in frames)
                index = index.droplevel(0) if len(self._groups) == 1 else index
            frame = pd.DataFrame(term.predictions, index, term.columns, copy=True)
            frames[key] = pd.concat([frames[key], frame], axis=1) if key in frames else frame
        return frames

    def by_variance(self) -> dict[str, pd.Series]:
        """Return the effects that share each variance, labelled by their level or group."""
        found = {}
        for term in self.terms:
            levels = [str(level[0] if term.role == "component" else level) for level in term.levels]
            for name, values in zip(term.shown, term.predictions.T, strict=True):
                found[name] = pd.Series(values, levels)
        return found
