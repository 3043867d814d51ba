"""A [[sensors]] table: a group of like sensors."""

from typing import Annotated
from unicodedata import category

from pydantic import Field, field_validator

from testbed.errors import ScenarioError
from testbed.scenario.filters import History, Whiten
from testbed.scenario.laws import LawTable
from testbed.scenario.radio import GroupLink
from testbed.scenario.table import Count, Flag, Table
from testbed.scenario.varying import Varying


class Group(Table):
    name: Annotated[str, Field(strict=True, min_length=1, max_length=200)]
    count: Count = 1
    f0: LawTable
    f1: LawTable
    true_f0: LawTable | None = None
    true_f1: LawTable | None = None
    rates: tuple[Varying, ...] | None = None
    affected: Flag = True
    link: GroupLink | None = None
    whiten: Whiten | None = None
    history: History | None = None

    @field_validator("name")
    @classmethod
    def _is_printable(cls, name: str) -> str:
        if not name.strip() or any(category(character) in ("Cc", "Cs", "Zl", "Zp") for character in name):
            raise ValueError("must be visible text on one line. Rename the group.")
        return name

    @property
    def laws(self) -> dict[str, LawTable]:
        return {key: law for key, law in self if isinstance(law, LawTable)}

    def written(self) -> "Group":
        """The same group as a file can hold it."""
        laws = {key: law.written() for key, law in self.laws.items()}
        for key in (key for key, law in laws.items() if law is None):
            raise ScenarioError(
                f"{self.where}.{key}: only laws that scipy.stats names, histograms, lists of values and "
                "mixtures of these can be saved to a file. Approximate it by scipy.stats.rv_histogram."
            )
        return self.model_copy(update=laws)

    def drawn(self, role: str) -> LawTable:
        """The law that readings really follow where the detector assumes `role`, "f0" or "f1"."""
        return (self.true_f0 or self.f0) if role == "f0" else (self.true_f1 or self.f1)

    @property
    def where(self) -> str:
        return f"sensors[{self.name!r}]"
