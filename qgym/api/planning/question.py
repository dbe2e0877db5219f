"""What is to be planned: a system, a policy, the keys to vary and the targets."""

import copy
import dataclasses
import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial, update_wrapper
from itertools import product, zip_longest
from typing import Any, get_type_hints

import numpy as np

from qgym.api.backtest import require_passed_backtest
from qgym.api.failures import check_policy, name_and_options
from qgym.api.planning.axes import Axis, is_number, make_axis, spread
from qgym.api.planning.price import is_capacity, read_price
from qgym.api.planning.targets import read_targets, remarks_on
from qgym.api.planning.windows import Windows
from qgym.base.memo import refreshed
from qgym.base.settings import checked, plain, unknown
from qgym.engine.baselines import baselines_of, find_baseline
from qgym.engine.system import Model, System
from qgym.workload.traces import TraceFile, given_sizes, replay_of

# A place on each axis.
Point = tuple[int, ...]
# From a policy's options and a system to the policy, in any form that `evaluate` takes.
Bind = Callable[[dict[str, Any], System], Any]

_MOST_OPEN_KEYS = 3
_MOST_ATTEMPTS = 5000
_TRAFFIC = ("arrival_rate", "arrival_rates", "interval", "trace")
_SET_THE_LOAD = ("sizes", "skills", "service_times", "mean_service", "services", "durations")


class Question:
    """Building one checks all that can be checked without scoring a setting.

    The system comes as a class and parameters, since its usual values may be unstable together.
    `system` is the first setting that it accepts.
    """

    def __init__(
        self,
        model: type[Model],
        parameters: Mapping[str, Any],
        policy: Any,
        *,
        vary: Any,
        target: Any,
        minimise: Any = None,
        holdout: bool = True,
        window: Any = None,
        bind: Bind | None = None,
    ) -> None:
        if not issubclass(model, System):
            raise ValueError(f"{model.__name__} holds no decision; use analyze")
        self._model, self._parameters, self._bind = model, dict(parameters), bind
        self.policy, self.options = name_and_options(policy)
        self._fields = {field.name: field for field in dataclasses.fields(model)}  # type: ignore[arg-type]
        wanted = dict(_varied(vary))
        self._places = {key: self._place(key) for key in wanted}
        if len(set(self._places.values())) < len(wanted):
            raise ValueError("vary names a key twice")
        if sum(not isinstance(x, list | tuple | range) for x in wanted.values()) > _MOST_OPEN_KEYS:
            raise ValueError(f"vary may leave {_MOST_OPEN_KEYS} keys without a list of values")
        ordered = sorted(wanted, key=lambda key: self._places[key][0])
        self.axes: list[Axis] = []
        for key in ordered:
            if self._places[key][0] == "env":
                self.axes.append(self._parameter_axis(key, wanted[key], len(wanted) > 1))
        self._check_load()
        self.system = self._first_system()
        require_passed_backtest(self.system)
        self.axes += [
            self._option_axis(key, wanted[key], len(wanted) > 1)
            for key in ordered[len(self.axes) :]
        ]
        self._check_policy()
        with np.errstate(all="ignore"):
            metrics = ["cost", *self.system.metrics(np.ones(self.system.totals_size))]
        self.targets = read_targets(target, metrics)
        self.notes, self.warnings = remarks_on(target, self.targets)
        self.price = read_price(minimise, self.system, self.axes, self.targets, metrics)
        trace = getattr(self.system, "trace", None)
        self.trace = trace if isinstance(trace, TraceFile) else None
        whole = self.trace is not None and self.trace.part == "all"
        self.holdout = checked(holdout, bool, "holdout") and whole
        self.windows = Windows(self.system, window, self.targets)
        self.targets = [*self.targets, *self.windows.targets]

    def setting(self, point: Point) -> dict[str, Any]:
        """Each varied key's value, in the user's order."""
        values = {axis.key: axis.values[i] for axis, i in zip(self.axes, point, strict=True)}
        return {key: values[key] for key in self._places}

    def system_at(self, point: Point, part: str | None = None) -> System:
        """The system at this setting, on a part of its trace if one is named."""
        parameters = self._changed("env", self._parameters, point)
        if part is None:
            return refreshed(self._model.create(**parameters))
        assert self.trace is not None
        changes: dict[str, Any] = {"trace": self.trace.replace(part=part)}
        if parameters.get("load") or parameters.get("arrival_rate"):
            # Both parts are stretched alike, so that a growth in traffic is not scaled away.
            whole = self._model.create(**parameters)
            if (replay := replay_of(whole)) and replay.stretch != 1:
                rate = changes["trace"].load(given_sizes(whole)).rate / replay.stretch
                changes |= {
                    "arrival_rate": rate,
                    **({"load": None} if "load" in parameters else {}),
                }
        return refreshed(self._model.create(**parameters | changes))

    def options_at(self, point: Point) -> dict[str, Any]:
        return self._changed("policy", self.options, point)

    def policy_with(self, system: System, options: dict[str, Any]) -> Any:
        """The policy with these options, in a form that `evaluate` takes."""
        if self._bind is not None:
            return self._bind(options, system)
        thing = self.policy
        if inspect.isfunction(thing) and (own := options.keys() & self._option_defaults().keys()):
            bound = partial(thing, **{key: options[key] for key in own})
            thing = update_wrapper(bound, thing, ("__name__",), ())
            del thing.__wrapped__
            options = {key: value for key, value in options.items() if key not in own}
        return {"name": thing, **options}

    def _changed(self, group: str, values: Mapping[str, Any], point: Point) -> dict[str, Any]:
        changed = dict(values)
        for axis, place in zip(self.axes, point, strict=False):
            if axis.group == group:
                name, *inner = axis.path
                old = plain(changed.get(name) or self._default(group, name)) if inner else None
                changed[name] = _with(old, inner, axis.values[place])
        return changed

    def _default(self, group: str, name: str) -> Any:
        if group == "policy":
            return self._option_defaults().get(name)
        field = self._fields[name]
        if field.default_factory is not dataclasses.MISSING:
            return field.default_factory()
        return None if field.default is dataclasses.MISSING else field.default

    def _option_defaults(self) -> dict[str, Any]:
        if isinstance(self.policy, str):
            baseline = baselines_of(self._model).get(self.policy)
            return baseline.defaults if baseline else {}
        if not (inspect.isfunction(self.policy) or isinstance(self.policy, type)):
            return {}
        _, *rest = inspect.signature(self.policy).parameters.values() or [None]
        return {p.name: p.default for p in rest if p and p.default is not p.empty}

    def _place(self, key: str) -> tuple[str, tuple[str, ...]]:
        """The group of a key, and its path there."""
        known = {"env": self._fields.keys(), "policy": {*self._option_defaults(), *self.options}}
        first, *rest = parts = key.split(".")
        named = first in known and bool(rest)
        path = tuple(rest if named else parts)
        groups = [group for group in ([first] if named else known) if path[0] in known[group]]
        if len(groups) > 1:
            raise ValueError(f"vary: '{key}' is ambiguous; write env.{key} or policy.{key}")
        if not groups:
            names = [*baselines_of(self._model), "optimal", "ready"]
            if isinstance(name := self.policy, str) and name.isidentifier() and name not in names:
                raise unknown("policy", name, names)
            raise unknown("key in vary", key, [f"{g}.{name}" for g in known for name in known[g]])
        if (groups[0], path[0]) == ("env", "trace"):
            raise ValueError("vary: the trace is the traffic to plan for; sweep over it with -m")
        return groups[0], path

    def _parameter_axis(self, key: str, wanted: Any, coarse: bool) -> Axis:
        name = self._places[key][1][0]
        annotation = get_type_hints(self._model, include_extras=True)[name]
        usual = self._parameters.get(name) or self._default("env", name)
        return self._axis(key, wanted, annotation, usual, (), coarse)

    def _option_axis(self, key: str, wanted: Any, coarse: bool) -> Axis:
        name, *inner = self._places[key][1]
        usual, annotation, grid = self.options.get(name, self._default("policy", name)), None, []
        if isinstance(self.policy, str) and self.policy in baselines_of(self._model):
            baseline = find_baseline(self.system, self.policy)
            annotation = get_type_hints(baseline.method, include_extras=True).get(name)
            if name in baseline.grids and not inner:
                grid = plain(baseline.candidates(self.system, name))
            if wanted is None and grid and not any(map(is_number, grid)):
                wanted = grid
        return self._axis(key, wanted, annotation, usual, grid, coarse)

    def _axis(
        self, key: str, wanted: Any, annotation: Any, usual: Any, grid: Any, coarse: bool
    ) -> Axis:
        usual = plain(usual)
        if inner := self._places[key][1][1:]:
            for part in inner:
                usual = _item(usual, part, key)
            # Only a list's annotation says what its items are.
            annotation = annotation if all(map(str.isdecimal, inner)) else float
        return make_axis(key, self._places[key], wanted, annotation, usual, grid, coarse)

    def _check_load(self) -> None:
        """Refuse to vary the capacity of a system whose traffic follows its capacity."""
        keys = [a.key for a in self.axes if is_capacity(a, True) or a.path[0] in _SET_THE_LOAD]
        if not keys or "load" not in self._fields:
            return
        values = {
            name: self._parameters.get(name, self._default("env", name)) for name in self._fields
        }
        values |= {axis.path[0]: True for axis in self.axes}
        others = [name for name in _TRAFFIC if name in values]
        if values["load"] is None and (not others or any(values[name] for name in others)):
            return
        cause = "env.load" if values["load"] else "the default env.load"
        remedy = "this system takes its traffic in no other way"
        if values.get("trace"):
            remedy = "leave it out to replay the trace at its own pace"
        elif others:
            remedy = f"give the traffic as env.{others[0]}" + " in its place" * bool(values["load"])
        raise ValueError(
            f"{cause} keeps the load fixed, so the traffic would change with {keys[0]}; {remedy}"
        )

    def _first_system(self) -> System:
        refusals = []
        for point in _points(self.axes):
            try:
                return self.system_at(point)
            except ValueError as refusal:
                refusals.append(str(refusal))
            # The same words for several values show a fault that the varied keys have no part in.
            if len(refusals) > 20 and len(set(refusals)) == 1:
                break
        if len(set(refusals)) == 1:
            raise ValueError(refusals[0])
        keys = ", ".join(axis.key for axis in self.axes)
        sound = [words for words in refusals if not words.startswith("unstable")]
        raise ValueError(f"the system refuses every value of {keys}: {(sound or refusals)[-1]}")

    def _check_policy(self) -> None:
        """Refuse a misspelt name or option. Which values it takes may depend on the setting."""
        varied = {axis.path[0] for axis in self.axes if axis.group == "policy"}
        options = {key: value for key, value in self.options.items() if key not in varied}
        if not (isinstance(self.policy, str) and self.policy in baselines_of(self._model)):
            policy = self.policy_with(self.system, options)
            if self._bind is None:
                check_policy(self.system, policy)
            return
        for option in options.keys() - (known := self._option_defaults()).keys():
            raise unknown(f"option of '{self.policy}'", option, known)


def _varied(vary: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each key, with the values wanted for it or None."""
    if isinstance(vary, str) and vary:
        yield vary, None
    elif isinstance(vary, Mapping) and vary:
        for key, wanted in vary.items():
            # The command line splits vary.env.servers=[2,4] at its dots.
            nested = isinstance(wanted, Mapping) and not wanted.keys() & {"min", "max", "step"}
            if nested and wanted:
                yield from _varied(wanted, f"{prefix}{key}.")
            else:
                yield f"{prefix}{key}", wanted
    elif isinstance(vary, Iterable) and not isinstance(vary, str) and (items := list(vary)):
        for item in items:
            yield from _varied(item)
    else:
        raise ValueError(f"vary must be a key such as env.servers, or a list of keys; got {vary!r}")


def _points(axes: list[Axis]) -> Iterator[Point]:
    """The usual setting, and then ones ever further from it."""

    def outwards(axis: Axis) -> list[int]:
        sides: list[list[int]] = [[axis.seeds[0]], [axis.seeds[0]]]
        for side, direction in zip(sides, (1, -1), strict=True):
            while (place := axis.step(side[-1], direction)) is not None:
                side.append(place)
        found = [place for pair in zip_longest(*sides) for place in pair if place is not None]
        return list(dict.fromkeys([*found, *spread(range(len(axis)), 30)]))

    lines = list(map(outwards, axes))
    most = max(round(_MOST_ATTEMPTS ** (1 / max(len(lines), 1))), 2)
    for ranks in sorted(product(*(range(min(len(line), most)) for line in lines)), key=sum):
        yield tuple(line[rank] for line, rank in zip(lines, ranks, strict=True))


def _item(node: Any, part: str, key: str) -> Any:
    if isinstance(node, list) and part.isdecimal() and int(part) < len(node):
        return node[int(part)]
    if isinstance(node, dict) and part in node:
        return node[part]
    raise ValueError(f"vary: {key} is not set; give it a value to start from")


def _with(node: Any, path: list[str], value: Any) -> Any:
    if not path:
        return value
    node, place = copy.copy(node), int(path[0]) if isinstance(node, list) else path[0]
    node[place] = _with(node[place], path[1:], value)
    return node
