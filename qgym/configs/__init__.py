"""The shipped configs, for Hydra's search path: `pkg://qgym.configs`.

An installed package has the files in this folder. A clone has them at its top, so there Hydra is
pointed to that folder. This is no search path plugin, since a plugin would add the groups `env` and
`agent` to every Hydra program on the machine.
"""

from collections.abc import Iterator
from pathlib import Path

from qgym.base.files import shipped


class _Reader:
    """As much of a resource reader, and of the folder that it gives, as Hydra uses."""

    def files(self) -> "_Reader":
        return self

    def iterdir(self) -> Iterator[Path]:
        return iter([Path(__file__), *shipped("configs").iterdir()])

    def joinpath(self, *names: str) -> Path:
        return shipped("configs").joinpath(*names)

    __truediv__ = joinpath


if shipped("configs") != Path(__file__).resolve().parent:
    __spec__.loader.get_resource_reader = lambda name: _Reader()  # type: ignore[union-attr]
