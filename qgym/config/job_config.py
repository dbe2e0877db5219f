"""A job's config from the resolved keys, and the code that such a config references."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from qgym.config.keys import KEYS
from qgym.config.overrides import GROUPS, Override, get_name, list_missing_keys, merge_configs
from qgym.config.paths import make_paths_absolute
from qgym.config.user_code import split_reference

if TYPE_CHECKING:
    from qgym.config.composer import Composer


def build_job_config(command: str, config: dict[str, Any], composer: "Composer") -> dict[str, Any]:
    """The keys that the command reads, with `policy` and `agent` moved into compare's lists."""
    config = {key: config.get(key) for key in KEYS[command]}
    if not isinstance(config.get("solver") or {}, dict):
        raise ValueError(f"solver must be a mapping of options, got {config['solver']!r}")
    if command == "train" and "name" not in (config["agent"] or {}):
        config["agent"] = composer.compose_option(
            "agent", {**(config["agent"] or {}), "name": "ppo"}
        )
    if "agents" in config:
        policy, agent = config.pop("policy"), config.pop("agent") or {}
        if config["policies"] is not None:
            config["policies"] = _compose_rows(composer, "policy", config["policies"])
        agents = _compose_rows(composer, "agent", config["agents"] or [])
        if "name" in agent:
            config["agents"] = [a for a in agents if a["name"] != agent["name"]] + [agent]
        elif agent and not agents:
            raise ValueError(f"agent.{next(iter(agent))} needs an agent, such as agents=[ppo]")
        else:
            config["agents"] = [merge_configs(a, agent) for a in agents]
        if policy is not None:
            config["policies"] = [*(config["policies"] or []), policy]
    for group, entry in list_entries(config):
        if not isinstance(get_name(entry), str):
            raise ValueError(f"{command} needs {group}=<name>; `qgym list` shows the names")
    # The files of `policies` and `agents` were not part of the resolved config.
    for key in list_missing_keys(config):
        raise ValueError(f"{key} is missing (???) in its file")
    for key in {"jobs", "seed", "replications", "horizon_events"} & config.keys():
        if isinstance(config[key], float) and config[key].is_integer():
            config[key] = int(config[key])
    return make_paths_absolute(config, Path.cwd())


def _compose_rows(composer: "Composer", group: str, rows: Any) -> list[dict[str, Any]]:
    """`policies` or `agents` as a list of configs. The keys of a mapping are labels."""
    if isinstance(rows, dict) and "name" not in rows:
        return [{**_compose_rows(composer, group, [v])[0], "label": k} for k, v in rows.items()]
    rows = rows if isinstance(rows, list) else [rows]
    return [composer.compose_option(group, "null" if row is None else row) for row in rows]


def list_entries(config: dict[str, Any]) -> list[tuple[str, Any]]:
    """Every env, policy and agent in a job's config, each with its group."""
    entries = [(group, config[group]) for group in GROUPS if group in config]
    entries += [("policy", entry) for entry in config.get("policies") or []]
    return entries + [("agent", entry) for entry in config.get("agents") or []]


def find_code_references(config: dict[str, Any]) -> set[str]:
    """The names whose loading executes code: Python, and the pickles in an SB3 archive."""
    return {
        entry["name"]
        for group, entry in list_entries(config)
        if split_reference(entry.get("name"))
        or (group == "policy" and "name" in entry and entry.get("trust"))
    }


def find_requested_code(overrides: list[Override], composer: "Composer") -> set[str]:
    """The code references of the arguments alone, which the user has therefore authorised."""
    config = composer.compose(None, overrides, allow_missing=True).config
    config["policies"] = _compose_rows(composer, "policy", config.get("policies") or [])
    entries = {key: config[key] for key in ("env", "policy", "policies") if config[key]}
    return find_code_references(make_paths_absolute(entries, Path.cwd()))
