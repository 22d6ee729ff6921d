"""Turn what formulaic has fitted into a `Recipe`."""

import itertools
from dataclasses import dataclass
from typing import Any

import pandas as pd

from agelogit._formula._bases import Basis
from agelogit._formula._expressions import MAX_LEVELS, Expression, columns_read
from agelogit._formula._factors import coded_column, columns_of, factors_of
from agelogit._formula._meanings import Single, meaning_of
from agelogit._formula._recipe import Column, plain_level
from agelogit._formula._rewriting import as_written
from agelogit._formula._seen import Seen
from agelogit._formula._translation import Beyond, Translator, combined

_TYPES: dict[str | None, str] = {"b": "boolean", "i": "integer"}


def cannot_save(term: str, reason: object) -> ValueError:
    return ValueError(
        f"The term {term!r} cannot be saved as data: {reason}. Compute it as a column of X "
        "before the fit, or write it with what the manual's page on saving lists."
    )


@dataclass(frozen=True)
class Fitted:
    """What a `Formula` has learnt."""

    text: str
    spec: Any
    needed: list[str]
    names: list[str]  # of the terms
    written: dict[str, str]
    categories: dict[str, pd.CategoricalDtype]
    kinds: dict[str, str | None]
    seen: Seen

    def levels(self) -> dict[str, list[Any]]:
        """For each column that has levels, those which every factor that codes it knows."""
        levels = {name: dtype.categories.tolist() for name, dtype in self.categories.items()}
        coded: dict[str, list[list[Any]]] = {}
        for factor, contrasts in self.spec.factor_contrasts.items():
            if (name := coded_column(factor) or _wrapped_column(factor, self.needed)) is not None:
                coded.setdefault(name, []).append(pd.Index(contrasts.levels).tolist())
        for name, (first, *others) in coded.items():
            known = set(first).intersection(*others)
            levels[name] = [v for v in dict.fromkeys(levels.get(name, []) + first) if v in known]
        return {name: levels[name] for name in self.needed if name in levels}

    def columns(self) -> dict[str, Column]:
        levels, columns = self.levels(), {}
        for name in self.needed:
            if name not in self.kinds and name not in self.categories:
                raise cannot_save(self._first_to_read(name), f"{name!r} holds dates")
            plain = list(map(plain_level, levels[name])) if name in levels else None
            if len(plain or ()) > MAX_LEVELS:
                raise cannot_save(
                    self._first_to_read(name),
                    f"{name!r} has {len(levels[name]):,} levels, and the limit is {MAX_LEVELS:,}",
                )
            kind = _TYPES.get(self.kinds[name], "number") if name in self.kinds else "factor"
            columns[name] = Column(kind, plain)
        return columns

    def _first_to_read(self, name: str) -> str:
        readers = (f for f in factors_of(self.spec.formula) if name in columns_of(f, self.needed))
        return as_written(next(readers).expr, self.written)

    def terms(self, columns: dict[str, Column]) -> list[tuple[str, Expression]]:
        """In formulaic's order, in which the first factor of a product varies fastest."""
        products: list[Expression] = []
        for term, scoped_terms, names in self.spec.structure[1:]:  # the first is the intercept
            start = len(products)
            for scoped in scoped_terms:
                parts = [self._coded(f.factor.factor, f.reduced, columns) for f in scoped.factors]
                parts += [[float(scoped.scale)]] * (scoped.scale != 1)
                for product in itertools.product(*parts[::-1]):
                    products.append(combined("multiply", product[::-1] or [1.0]))
            if len(products) - start != len(names):
                raise cannot_save(as_written(str(term), self.written), "it has unexpected columns")
        return list(zip(self.names, products, strict=True))

    def _coded(self, factor: Any, is_reduced: bool, columns: dict[str, Column]) -> list[Expression]:
        try:
            meaning = meaning_of(factor, Translator(columns, self.spec.transform_state))
            contrasts = self.spec.factor_contrasts.get(factor)
            if isinstance(meaning, Single) and contrasts is not None:
                return meaning.coded(contrasts, is_reduced)
            return meaning.columns(is_reduced)
        except Beyond as error:
            raise cannot_save(as_written(factor.expr, self.written), error) from None

    def splines_with_learnt_bounds(self, columns: dict[str, Column]) -> dict[str, list[str]]:
        """Each with the columns that it reads."""
        splines = {}
        for factor in factors_of(self.spec.formula):
            meaning = meaning_of(factor, Translator(columns))
            if isinstance(meaning, Basis) and meaning.learnt_its_bounds:
                splines[as_written(factor.expr, self.written)] = columns_read(meaning.x)
        return splines


def _wrapped_column(factor: Any, names: list[str]) -> str | None:
    """The column in `C(Q('x'))`, or `I(x)`."""
    try:
        meaning = meaning_of(factor, Translator(dict.fromkeys(names, Column("number"))))
    except Beyond:
        return None
    return meaning.column if isinstance(meaning, Single) else None
