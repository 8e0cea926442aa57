"""Reading cells as the labels of a treatment or factor."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from qregime.regime.base.arrays import Floats, Integers, Mask
from qregime.regime.base.labels import fold, label, label_order
from qregime.regime.formulas.categories import code_of
from qregime.regime.spec.fields import Spec
from qregime.tables.numbers import MISSING
from qregime.tables.table import Cells

_SHARED = 5  # a message may quote a label that this many patients have; a rarer one could be anything
_OBVIOUS_REFERENCES = {("0", "1"), ("-1", "1"), ("no", "yes"), ("false", "true")}


@dataclass(frozen=True)
class Categories:
    codes: Integers
    """-1 where the cell is missing."""
    labels: tuple[str, ...]
    known: int = 0
    """How many of the first labels are a stored model's. They stay, whoever has them."""

    @classmethod
    def read(cls, cells: Cells, spec: Spec, most: int | None = None) -> "Categories | None":
        """Spellings that differ in padding or case are one label, spelt the commonest way.

        None if there are so many that no tidying could leave only `most`.
        """
        codes, spellings = _spellings(cells.numbers, cells.text)
        if most and len(spellings) > 100 * most:
            return None

        own_codes = set(map(fold, spec.missing_values))
        labels = [label(each) for each in spellings]
        keys = [None if fold(each) in own_codes or _says_missing(each) else fold(each) for each in labels]
        uses: Counter[str] = Counter()
        for each, key, count in zip(labels, keys, np.bincount(codes + 1)[1:].tolist(), strict=True):
            if key is not None:
                uses[each] += count
        chosen: dict[str, str] = {}
        for each in sorted(uses, key=lambda each: (-uses[each], each)):
            chosen.setdefault(fold(each), each)
        folded = sorted(chosen, key=label_order)
        position: dict[str | None, int] = {key: at for at, key in enumerate(folded)}
        recoded = np.array([*(position.get(key, -1) for key in keys), -1])
        return cls(recoded[codes], tuple(chosen[each] for each in folded))

    @property
    def counts(self) -> Integers:
        return np.bincount(self.codes + 1, minlength=len(self.labels) + 1)[1:]

    @property
    def shared_labels(self) -> list[str]:
        return [each for each, count in zip(self.labels, self.counts, strict=True) if count >= _SHARED]

    def among(self, patients: Mask) -> "Categories":
        """Missing outside `patients`, and without the labels that none of them has."""
        inside = replace(self, codes=np.where(patients, self.codes, -1))
        return inside._reordered([at for at, count in enumerate(inside.counts) if count or at < self.known])

    def under(self, known: tuple[str, ...]) -> "Categories":
        """With a stored model's labels first, in its order and spelling."""
        labels = (*known, *(each for each in self.labels if code_of(each, known) < 0))
        places = {fold(each): at for at, each in enumerate(labels)}
        return Categories(np.array([*(places[fold(each)] for each in self.labels), -1])[self.codes], labels, len(known))

    def with_reference(self, reference: str | None) -> "Categories | None":
        """With the reference first, spelt as given. None if it is not there, or not given and not obvious."""
        folded = tuple(fold(each) for each in self.labels)
        if reference is None:
            return self if folded in _OBVIOUS_REFERENCES else None
        if fold(reference) not in folded:
            return None
        first = folded.index(fold(reference))
        moved = self._reordered([first, *(at for at in range(len(folded)) if at != first)])
        return Categories(moved.codes, (reference, *moved.labels[1:]))

    def _reordered(self, positions: list[int]) -> "Categories":
        if positions == list(range(len(self.labels))):
            return self
        recoded = np.full(len(self.labels) + 1, -1)
        recoded[positions] = range(len(positions))
        return Categories(recoded[self.codes], tuple(self.labels[at] for at in positions), self.known)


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
    return fold(spelling) in MISSING and spelling != "Na"  # sodium
