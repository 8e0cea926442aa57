"""Reading cells as the labels of a treatment or factor."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd

from qregime.regime.arrays import Integers, Mask
from qregime.regime.labels import fold, label, label_order
from qregime.regime.spec import Spec
from qregime.tables.numbers import MISSING
from qregime.tables.table import Cells

_OBVIOUS_REFERENCES = {("0", "1"), ("-1", "1"), ("no", "yes"), ("false", "true")}
_WHOLE_WITH_COMMA = re.compile(r"\s*([+-]?[0-9]+),0{1,2}\s*")
_NOT_MISSING = "Na"  # sodium


@dataclass(frozen=True)
class Categories:
    codes: Integers
    """-1 where the cell is missing."""
    labels: tuple[str, ...]

    @classmethod
    def read(cls, cells: Cells, spec: Spec, most: int) -> "Categories | None":
        """Spellings that differ in padding or case are one label, spelt the commonest way.

        None if there are so many that no tidying could leave only `most`.
        """
        codes, numbers = pd.factorize(cells.numbers)
        spellings = numbers.tolist()
        if cells.text is not None:
            encoded = cells.text.dictionary_encode()
            places = encoded.indices.fill_null(-1).to_numpy().astype(np.int64)
            codes = np.where(places >= 0, places + len(spellings), codes)
            spellings += encoded.dictionary.to_pylist()
        if len(spellings) > 100 * most:
            return None

        missing = {*MISSING, *(fold(code) for code in spec.missing_values)}
        labels = [label(whole[1] if (whole := _WHOLE_WITH_COMMA.fullmatch(str(each))) else each) for each in spellings]
        uses: Counter[str] = Counter()
        for each, count in zip(labels, np.bincount(codes + 1)[1:].tolist(), strict=True):
            uses[each] += count
        chosen: dict[str, str] = {}
        for each in sorted(uses, key=lambda each: (-uses[each], each)):
            if fold(each) not in missing or each == _NOT_MISSING:
                chosen.setdefault(fold(each), each)
        folded = sorted(chosen, key=label_order)
        position = {each: at for at, each in enumerate(folded)}
        recoded = np.array([*(position.get(fold(each), -1) for each in labels), -1])
        return cls(recoded[codes], tuple(chosen[each] for each in folded))

    @property
    def counts(self) -> Integers:
        return np.bincount(self.codes + 1, minlength=len(self.labels) + 1)[1:]

    def among(self, patients: Mask) -> "Categories":
        """Missing outside `patients`, and without the labels that none of them has."""
        inside = Categories(np.where(patients, self.codes, -1), self.labels)
        return inside._reordered(np.flatnonzero(inside.counts).tolist())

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
        return Categories(recoded[self.codes], tuple(self.labels[at] for at in positions))
