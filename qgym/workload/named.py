"""Families of settings that a config picks by name, such as `{name: gamma, shape: 2}`."""

from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, Self

from qgym.base.settings import Settings, unknown


class Named(Settings):
    name: ClassVar[str]

    @classmethod
    def _members(cls) -> Iterator[type[Self]]:
        if "name" in vars(cls):
            yield cls
        for subclass in cls.__subclasses__():
            yield from subclass._members()

    @classmethod
    def _unnamed(cls, values: dict[str, Any]) -> Self:
        """What a mapping without a name stands for."""
        raise ValueError("the key 'name' is missing")

    @classmethod
    def parse(cls, value: Any, name: str) -> Self:
        if isinstance(value, cls):
            return value
        if isinstance(value, Named):
            value = value.spec()
        if isinstance(value, str):
            value = {"name": value}
        if not isinstance(value, Mapping):
            raise ValueError(f"{name} must be a name or a mapping with a name, got {value!r}")
        values = {str(key): item for key, item in value.items() if item is not None}
        members = {member.name: member for member in cls._members()}
        try:
            if "name" not in values:
                return cls._unnamed(values)
            chosen = str(values.pop("name"))
            if chosen not in members:
                raise unknown("name", chosen, members)
            return members[chosen].create(**values)
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None

    def spec(self) -> dict[str, Any]:
        return {"name": self.name, **super().spec()}
