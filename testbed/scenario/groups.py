"""A [[sensors]] table: a group of like sensors."""

from collections.abc import Mapping
from typing import Annotated, Any
from unicodedata import category

from pydantic import ConfigDict, Field, field_validator, model_validator

from testbed.core.laws import Law
from testbed.scenario.filters import Whiten
from testbed.scenario.radio import GroupLink
from testbed.scenario.table import Count, Flag, Table
from testbed.scenario.varying import Varying, expand


class LawTable(Table):
    """`dist`, and that law's own parameters."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, Varying] = Field(init=False)

    dist: Any

    @model_validator(mode="before")
    @classmethod
    def _thaw(cls, given: Any) -> Any:
        if isinstance(given, Mapping | LawTable) or not hasattr(given, "rvs"):
            return given
        law = Law.from_frozen(given if hasattr(given, "dist") else given())
        return {"dist": law.dist, **law.parameters}

    @field_validator("dist")
    @classmethod
    def _is_a_law(cls, dist: Any) -> Any:
        if not isinstance(dist, str) and not hasattr(dist, "rvs"):
            raise ValueError(f'must name a scipy.stats law, such as "norm", not {dist!r:.60}.')
        return dist

    def build(self, count: int, where: str) -> Law:
        parameters = self.__pydantic_extra__.items()
        return Law(self.dist, {key: expand(spec, count, f"{where}.{key}") for key, spec in parameters})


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

    @field_validator("name")
    @classmethod
    def _is_printable(cls, name: str) -> str:
        if not name.strip() or any(category(character) in ("Cc", "Cs", "Zl", "Zp") for character in name):
            raise ValueError("must be visible text on one line. Rename the group.")
        return name

    @property
    def laws(self) -> list[LawTable]:
        return [law for law in (self.f0, self.f1, self.true_f0, self.true_f1) if law]

    def drawn(self, role: str) -> LawTable:
        """The law that readings really follow where the detector assumes `role`, "f0" or "f1"."""
        return (self.true_f0 or self.f0) if role == "f0" else (self.true_f1 or self.f1)

    @property
    def where(self) -> str:
        return f"sensors[{self.name!r}]"
