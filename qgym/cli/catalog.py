"""What `qgym list` shows. The overview loads no system, so that it answers at once."""

from typing import Any

from qgym.agents import AGENTS
from qgym.base.table import Table, as_text, settings_text
from qgym.config.files import read_description, read_yaml
from qgym.config.library import ConfigLibrary
from qgym.presentation.tables import pairs
from qgym.systems import REGISTRY, env_id


def overview(library: ConfigLibrary) -> tuple[dict[str, Any], list[Table]]:
    def described(group: str, skip: Any = ()) -> dict[str, str]:
        files = library.list_options(group, recursive=group == "experiment")
        return {name: read_description(files[name]) for name in sorted(files) if name not in skip}

    files = library.list_options("env")
    listing: dict[str, Any] = {
        "envs": [
            {"name": name, "id": env_id(name) if decision else None, "decision": decision}
            for name, (_, decision) in REGISTRY.items()
        ],
        "presets": [
            {"name": name, "env": as_text(read_yaml(files[name]).get("name", "")), "about": about}
            for name, about in described("env", REGISTRY).items()
        ],
        "policies": [{"name": name, "about": about} for name, about in described("policy").items()],
        "agents": [
            {"name": name, "about": about}
            for name, about in {**described("agent"), **AGENTS}.items()
        ],
        "experiments": [
            {"name": n, "about": about} for n, about in described("experiment").items()
        ],
    }
    titles = {
        "envs": "Systems (env=)",
        "presets": "Presets (env=)",
        "policies": "Policies (policy=), besides each system's baselines",
        "agents": "Agents (agent=)",
        "experiments": "Experiments (experiment=)",
    }
    tables = []
    for kind, entries in listing.items():
        header = [key for key in (entries[0] if entries else ()) if key != "id"]
        empty = "none: for `qgym analyze`" if kind == "envs" else ""
        cells = [[entry[key] or empty for key in header] for entry in entries]
        tables.append(Table(titles[kind], header, cells, tuple(header)))
    tables[0].notes.append("`qgym list <name>` shows a system's parameters and baselines.")
    return listing, [table for table in tables if table.rows]


def details(env: dict[str, Any]) -> tuple[dict[str, Any], list[Table]]:
    from qgym.base.settings import plain
    from qgym.config.user_code import load_model
    from qgym.engine.baselines import baselines_of
    from qgym.engine.information import at_most
    from qgym.engine.system import System

    model = load_model(env)
    about = (type(model).__doc__ or "").strip().partition("\n")[0]
    listing = {"name": env["name"], "about": about, "parameters": model.spec()}
    tables = [pairs(f"{env['name']}: {about}", model.spec(), "env.<parameter>")]
    if isinstance(model, System):
        baselines = [
            {
                "name": b.name,
                "about": b.about,
                "options": plain(b.defaults),
                "tunable": [*b.grids],
                "needs": b.needs or at_most(model),
            }
            for b in baselines_of(model).values()
        ]
        observed, actions = [v.name for v in model.observed], list(model.actions)
        listing |= {"cost": model.cost_name, "observation": observed, "actions": actions}
        listing["policies"] = baselines
        header = ["policy", "about", "needs", "policy.<option>", "can be best"]
        cells = [
            [
                b["name"],
                b["about"],
                b["needs"] or "",
                settings_text({key: as_text(value) for key, value in b["options"].items()}),
                " ".join(b["tunable"]),
            ]
            for b in baselines
        ]
        notes = [
            f"Cost: {model.cost_name}.",
            _few("Observation", observed),
            _few("Actions", actions),
        ]
        tables.append(Table("Baselines", header, cells, tuple(header), notes))
    return listing, tables


def _few(title: str, names: list[str]) -> str:
    shown = names if len(names) <= 12 else [*names[:10], "...", names[-1]]
    return f"{title}: {', '.join(shown)}."
