"""`${...}` in configs, resolved by OmegaConf."""

import re
from typing import Any

from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from qgym.config.overrides import list_missing_keys, merge_configs, select_value
from qgym.config.paths import map_text

# Nested interpolations expand exponentially, as aliases do. This many stay fast in the worst case.
_MAX_INTERPOLATIONS = 30
# Hydra's resolver reads global state. The same values are under the config's key `hydra`.
_HYDRA_RESOLVER = re.compile(r"(?<!\\)\$\{hydra:\s*")


def validate_interpolation_count(config: Any) -> None:
    if (count := repr(config).count("${")) > _MAX_INTERPOLATIONS:
        raise ValueError(f"a config may have {_MAX_INTERPOLATIONS} interpolations, got {count}")


class Resolver:
    """The jobs of a command share one instance, so that `${now:...}` is the same in each."""

    def __init__(self) -> None:
        self._cache: dict[str, Any] = {}

    def resolve_keys(
        self, config: dict[str, Any], keys: list[str], hydra: dict[str, Any], required: bool = True
    ) -> dict[str, Any]:
        """The values at `keys`. As in Hydra, an error under any other key is not raised.

        Args:
            config: The composed config.
            keys: Dotted keys.
            hydra: Runtime values for `${hydra:...}`, in addition to the config's key `hydra`.
            required: Whether to refuse a value of `???`.
        """
        values = {key: select_value(config, key) for key in keys}
        if unresolved := [key for key in keys if "${" in repr(values[key])]:
            config = merge_configs({"hydra": hydra}, config, reset_on_rename=False)
            values |= self._resolve_interpolations(config, unresolved)
        for key in list_missing_keys(values) if required else ():
            raise ValueError(f"{key} is missing (???): give {key}=<value>")
        return values

    def _resolve_interpolations(self, config: dict[str, Any], keys: list[str]) -> dict[str, Any]:
        validate_interpolation_count(config)
        values = {}
        try:
            root = OmegaConf.create(
                map_text(config, lambda _, t: _HYDRA_RESOLVER.sub("${hydra.", t))
            )
            if self._cache:
                OmegaConf.set_cache(root, self._cache)
            for key in keys:
                node = OmegaConf.select(root, key)
                is_container = OmegaConf.is_config(node)
                values[key] = OmegaConf.to_container(node, resolve=True) if is_container else node
        except (OmegaConfBaseException, RecursionError) as error:
            raise ValueError(f"cannot resolve ${{...}}: {str(error).splitlines()[0]}") from None
        self._cache = OmegaConf.get_cache(root)
        return values
