"""When a value must have been taken to belong to a stage."""

from dataclasses import dataclass
from datetime import timedelta
from functools import cached_property

from qregime.ehr.chart.values import Unusable
from qregime.ehr.fhir import When


@dataclass(frozen=True)
class Window:
    """The time in which an input of a stage was taken."""

    end: When
    """The stage's order, or now."""
    days: int
    previous_order: When | None = None
    min_days: int = 0
    end_known: bool = True
    """Whether the treatment began with its order, so that what came before is untreated."""

    @cached_property
    def start(self) -> When:
        return self.end.days_earlier(self.days)

    @cached_property
    def opening(self) -> When | None:
        return self.previous_order and opening(self.previous_order, self.min_days)

    def check(self, when: When) -> None:
        """A value from the day of an order, where either has no time, is taken to come before it."""
        if when.after(self.end):
            raise Unusable("taken after this stage")
        if self.start.after(when):
            raise Unusable(f"more than {self.days} days old")
        if self.previous_order and not when.could_be_after(self.previous_order):
            raise Unusable("taken before the previous stage's order")
        if self.min_days and self.opening and when.first < self.opening.first:
            raise Unusable(f"taken less than {self.min_days} days after the previous stage's order")
        if not self.end_known:
            raise Unusable("the treatment may have begun before it")
        # A month, a year or a period counts only if all of it is inside.
        if when.first != when.last and (when.last > self.end.last or when.first < self.start.first):
            raise Unusable("its date is too vague")
        if self.previous_order and (not when.after(self.previous_order) or when.could_be_on(self.previous_order)):
            raise Unusable("its date is too vague")


def opening(previous_order: When, min_days: int) -> When:
    """The day on which a stage opens."""
    return When(day := previous_order.last + timedelta(days=min_days), day)
