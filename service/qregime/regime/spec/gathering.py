"""Which of a long file's columns `gather` reads, and as what."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

from qregime.regime.base.errors import Fault, fault, suggestion
from qregime.regime.formulas.categories import compared, used_as_numbers
from qregime.regime.formulas.expression import Expression
from qregime.regime.spec.fields import Gather, Spec


@dataclass(frozen=True)
class Source:
    """Where a column of the wide table comes from."""

    gather: Gather
    where: Expression | None

    @property
    def labels(self) -> tuple[str, ...]:
        """The columns that its condition compares with labels."""
        pairs = compared(self.where) if self.where else ()
        return tuple(dict.fromkeys(name for name, constant in pairs if isinstance(constant, str)))

    @property
    def numbers(self) -> tuple[str, ...]:
        """The condition's other columns."""
        return tuple(name for name in (self.where.variables if self.where else ()) if name not in self.labels)

    @property
    def columns(self) -> tuple[str, ...]:
        return (self.gather.column, *self.labels, *self.numbers, *filter(None, [self.gather.by]))


def gather_faults(
    spec: Spec, sources: Mapping[str, Source], labels: Collection[str], columns: Collection[str]
) -> Iterator[Fault]:
    """`columns` are those of the wide table, and `labels` those of them that hold labels."""
    if spec.gather and spec.id is None:
        yield fault("spec.id", "`gather` needs the column that names the patient.")
    alone = {each.columns[0] for each in spec.measurements.values() if len(each.columns) == 1}
    for name, gather in spec.gather.items():
        location, source = f"spec.gather.{name}", sources[name]
        if name == spec.id:
            yield fault(location, "The id is a column of the file, and cannot be gathered.")
        elif name not in columns:
            yield fault(
                location, f"The spec does not use {name!r}. Use it, or leave it out.{suggestion(name, columns)}"
            )
        elif gather.take == "each" and name not in alone:
            yield fault(f"{location}.take", "`each` is for the one and only column of a measurement.")
        elif gather.take == "mean" and name in (*labels, spec.cluster):
            yield fault(f"{location}.take", "Labels have no mean. Take `only`, `first` or `last`.")
        if source.where and used_as_numbers(source.where) & set(source.labels):
            yield fault(f"{location}.where", "A column is compared both with a label and as a number.")
        if any(each.startswith("mean(") for each in source.numbers):
            yield fault(f"{location}.where", "It picks single rows, so it cannot use mean().")
