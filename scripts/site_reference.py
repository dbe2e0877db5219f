"""A Griffe extension for the API reference, which is read from the source without running it."""

import dataclasses
import inspect
import pkgutil

import griffe


class Docstrings(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        # Only under the plural heading are the >>> lines shown as code.
        if obj.docstring is not None:
            obj.docstring.value = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")

    def on_class_members(self, *, cls: griffe.Class, **_: object) -> None:
        """Give a class the signature that it gets only as it is run, as `Settings` do."""
        if "__new__" in cls.members and "__init__" not in cls.members:
            new = cls.functions["__new__"]
            cls.set_member("__init__", griffe.Function("__init__", parameters=new.parameters))
        if not cls.path.startswith(("qgym.workload.", "qgym.theory.")) or "__init__" in cls.members:
            return
        real = pkgutil.resolve_name(cls.path)
        if not dataclasses.is_dataclass(real) or cls.decorators:
            return
        parameters = [griffe.Parameter("self")]
        for name, parameter in inspect.signature(real).parameters.items():
            default = None if parameter.default is parameter.empty else repr(parameter.default)
            annotation = getattr(cls.members.get(name), "annotation", None)
            kind = griffe.ParameterKind.keyword_only
            parameters.append(
                griffe.Parameter(name, annotation=annotation, kind=kind, default=default)
            )
        made = griffe.Function("__init__", parameters=griffe.Parameters(*parameters), parent=cls)
        cls.set_member("__init__", made)
