"""Reading cells as the labels of a treatment or factor."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from qregime.regime.base.arrays import Floats, Integers, Mask
from qregime.regime.base.labels import SHARED, code_of, fold, label, label_order, tidy
from qregime.tables.numbers import MISSING
from qregime.tables.table import Cells

_OBVIOUS_REFERENCES = {("0", "1"), ("-1", "1"), ("no", "yes"), ("false", "true")}


@dataclass(frozen=True)
class Categories:
    codes: Integers
    """-1 where the cell is missing."""
    labels: tuple[str, ...]
    known: int = 0
    """How many of the first labels are a stored model's. They stay, whoever has them."""
    exact: bool = False
    """Whether they are taken as written."""
    blanked: int = 0
    """How many cells held one of the spec's own `missing_values`."""
    merged: tuple[tuple[str, ...], ...] = ()
    """Spellings that were taken for one label though they may be two, as far as a message may quote them."""

    @classmethod
    def read(
        cls, cells: Cells, missing: Collection[str], most: int | None = None, *, exact: bool = False
    ) -> "Categories | None":
        """Spellings that differ in padding or case are one label, spelt the commonest way.

        None if there are so many that no tidying could leave only `most`.
        """
        codes, spellings = _spellings(cells.numbers, cells.text)
        if most and len(spellings) > 100 * most:
            return None
        written = [tidy(each) if isinstance(each, str) else label(each) for each in spellings]
        counts, own_codes = np.bincount(codes + 1, minlength=len(written) + 1)[1:].tolist(), set(map(fold, missing))
        groups: dict[str, Counter[str]] = {}
        keys, blanked = dict[str, str](), 0
        for each, count in zip(written, counts, strict=True):
            if fold(label(each)) in own_codes:
                blanked += count
            elif not _says_missing(each):
                keys[each] = each if exact else fold(label(each))
                groups.setdefault(keys[each], Counter())[each] += count
        ordered = sorted(groups, key=lambda key: (label_order(key), key))
        places = {key: at for at, key in enumerate(ordered)}
        recoded = np.array([*(places[keys[each]] if each in keys else -1 for each in written), -1])
        labels = tuple(key if exact else _commonest(groups[key]) for key in ordered)
        merged = tuple(
            tuple(each for each, count in own.items() if count >= SHARED) for own in groups.values() if _may_be_two(own)
        )
        return cls(recoded[codes], labels, exact=exact, blanked=blanked, merged=merged)

    def code(self, constant: object) -> int:
        return code_of(constant, self.labels, exact=self.exact)

    @property
    def counts(self) -> Integers:
        return np.bincount(self.codes + 1, minlength=len(self.labels) + 1)[1:]

    @property
    def shared_labels(self) -> list[str]:
        return [each for each, count in zip(self.labels, self.counts, strict=True) if count >= SHARED]

    def among(self, patients: Mask) -> "Categories":
        """Missing outside `patients`, and without the labels that none of them has."""
        inside = replace(self, codes=np.where(patients, self.codes, -1))
        return inside._reordered([at for at, count in enumerate(inside.counts) if count or at < self.known])

    def under(self, known: tuple[str, ...]) -> "Categories":
        """With a stored model's labels first, in its order and spelling."""
        labels = (*known, *(each for each in self.labels if code_of(each, known, exact=self.exact) < 0))
        places = [code_of(each, labels, exact=self.exact) for each in self.labels]
        return replace(self, codes=np.array([*places, -1])[self.codes], labels=labels, known=len(known))

    def with_reference(self, reference: str | None) -> "Categories | None":
        """With the reference first, spelt as given. None if it is not there, or not given and not obvious."""
        if reference is None:
            return self if tuple(map(fold, self.labels)) in _OBVIOUS_REFERENCES else None
        if (first := self.code(reference)) < 0:
            return None
        moved = self._reordered([first, *(at for at in range(len(self.labels)) if at != first)])
        return replace(moved, labels=(reference if self.exact else label(reference), *moved.labels[1:]))

    def _reordered(self, positions: list[int]) -> "Categories":
        if positions == list(range(len(self.labels))):
            return self
        recoded = np.full(len(self.labels) + 1, -1)
        recoded[positions] = range(len(positions))
        return replace(self, codes=recoded[self.codes], labels=tuple(self.labels[at] for at in positions))


def _commonest(spellings: Counter[str]) -> str:
    uses: Counter[str] = Counter()
    for each, count in spellings.items():
        uses[label(each)] += count
    return min(uses, key=lambda each: (-uses[each], each))


def _may_be_two(spellings: Counter[str]) -> bool:
    """As Aa beside AA, or 250.10 beside 250.1; but not 1.0 beside 1, or a slip in a few cells."""
    others = spellings.total() - max(spellings.values())
    whole = all(label(each).lstrip("-").isdigit() for each in spellings)
    return not whole and others >= min(SHARED, spellings.total() / 3)


def identities(cells: Cells) -> Integers:
    """A code for each different id, or -1 for none. Ids are taken as written, but for their padding."""
    text = cells.text
    if text is not None:
        text = pc.utf8_trim_whitespace(text)
        text = pc.if_else(pc.is_in(pc.utf8_lower(text), pa.array(MISSING, pa.large_string())), None, text)
    return _spellings(cells.numbers, text)[0]


def _spellings(numbers: Floats, text: pa.Array | None) -> tuple[Integers, list[object]]:
    """Each cell's position among the column's different numbers and texts, and those."""
    codes, distinct = pd.factorize(numbers)
    spellings: list[object] = [*distinct.tolist()]
    if text is not None:
        encoded = text.dictionary_encode()
        places = encoded.indices.fill_null(-1).to_numpy().astype(np.int64)
        codes = np.where(places >= 0, places + len(spellings), codes)
        spellings += encoded.dictionary.to_pylist()
    return codes, spellings


def _says_missing(spelling: str) -> bool:
    return fold(spelling) in (*MISSING, "?") and spelling not in ("Na", "Nat", "NAT")  # sodium, and a name or a test
