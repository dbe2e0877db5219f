"""Numba's compiler, set up to end with a routine and to repeat less of its work."""

# Numba's type stubs leave out what is used here.
# mypy: disable-error-code="attr-defined, call-overload, method-assign, union-attr"

import copy
from collections.abc import Callable
from functools import cache
from types import BuiltinFunctionType, CodeType
from typing import Any

from numba.core import compiler, errors, types
from numba.core.compiler_machinery import register_pass
from numba.core.datamodel.models import TupleModel
from numba.core.registry import CPUDispatcher
from numba.core.typed_passes import NativeLowering, NopythonRewrites
from numba.core.typing import make_concrete_template
from numba.core.untyped_passes import InlineClosureLikes
from numba.extending import register_model

from qgym.base.fingerprint import is_built_in
from qgym.base.routines import Routine

# The names of the classes that `pack` makes begin with this.
PACKED = "Packed__"
_PLAIN = (types.Number, types.Boolean, types.Array)
_CONSTANT = (types.IntegerLiteral, types.BooleanLiteral)


class Routines(CPUDispatcher):
    """A kernel's routines by signature. Python cannot call them."""

    def __init__(self, function: Any, declared: Any, options: dict[str, Any]) -> None:
        super().__init__(function, declared, options, _Pipeline)

    def add_overload(self, result: Any) -> None:
        self.overloads[tuple(result.signature.args)] = result

    def result_for(self, arguments: tuple[Any, ...]) -> Any:
        self.compile(arguments)
        return self.overloads[arguments]

    def get_call_template(self, arguments: Any, keywords: Any) -> tuple[Any, ...]:
        parameters, arguments = self.fold_argument_types(arguments, keywords)
        name, signature = self.py_func.__name__, self._result_of_call(tuple(arguments)).signature
        template = make_concrete_template(f"CallTemplate({name})", name, [signature])
        return template, parameters, arguments, {}

    def _result_of_call(self, arguments: tuple[Any, ...]) -> Any:
        """Numba would compile `f(x, 0)` and `f(x, 1)` apart. Inlining has the same effect."""
        plain = tuple(types.unliteral(a) if isinstance(a, _CONSTANT) else a for a in arguments)
        if plain != arguments and is_built_in(self.py_func):
            try:
                return self.result_for(plain)
            except (errors.TypingError, errors.ForceLiteralArg):
                pass  # It needs the constant, say to index a tuple.
        return self.result_for(arguments)


class _Pipeline(compiler.Compiler):
    def define_pipelines(self) -> list[Any]:
        state = self.state
        needless: set[type] = set()
        function = state.func_id.func
        if is_built_in(function) and not state.flags.nrt:
            state.typingctx = state.targetctx.typing_context = _remembering(state.typingctx)
            # It only fuses expressions that make arrays.
            needless.add(NopythonRewrites)
            if not any(isinstance(constant, CodeType) for constant in function.__code__.co_consts):
                needless.add(InlineClosureLikes)
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [
            (_Lowering if step is NativeLowering else step, words)
            for step, words in pipeline.passes
            if step not in needless
        ]
        pipeline.finalize()
        return [pipeline]


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(NativeLowering):
    _name = "qgym_lowering"

    def run_pass(self, state: Any) -> bool:
        # Blocks in object mode have been handed the old flags, and do need machine code.
        state.flags = state.flags.copy()
        state.flags.no_compile = state.flags.no_cpython_wrapper = True
        state.library = routine = Routine(state.targetctx.codegen(), state.func_id.func_qualname)
        super().run_pass(state)
        returns = state.targetctx.data_model_manager[state.return_type].contains_nrt_meminfo()
        keeps_references = returns or not all(map(_is_plain, state.args))
        routine.finish(state.cr.fndesc.llvm_func_name, state.flags.forceinline, keeps_references)
        # Numba looks a callee up by its entry point, which may be any object.
        state.cr = state.cr._replace(cfunc=routine)
        state.targetctx.insert_user_function(routine, state.cr.fndesc, [routine])
        return True


def _is_plain(kind: Any) -> bool:
    """Whether it is made of numbers and arrays, in which no reference can be stored."""
    return (
        all(map(_is_plain, kind)) if isinstance(kind, types.BaseTuple) else isinstance(kind, _PLAIN)
    )


def _remembered(resolve: Callable[..., Any]) -> Callable[..., Any]:
    """One of Numba's ways to type a call, with its answers for numbers and arrays kept."""
    found: dict[tuple[Any, ...], Any] = {}

    def recall(first: Any, arguments: Any, keywords: Any) -> Any:
        if keywords or not all(isinstance(argument, _PLAIN) for argument in arguments):
            return resolve(first, arguments, keywords)
        if (key := (first, *arguments)) not in found:
            found[key] = resolve(first, arguments, keywords)
        return found[key]

    return recall


class _Operator(types.Function):
    """Numba interns types by class, so these stay apart from the ones that others use."""


@cache
def _remembering(context: Any) -> Any:
    """A typing context that works out each use of an operator or a built-in function once.

    Numba tries dozens of templates at every `+` and `[]`, and again as it emits the code.
    """
    own, recall = copy.copy(context), _remembered(context.resolve_function_type)
    operators: dict[Any, Any] = {}

    def resolve_function_type(function: Any, arguments: Any, keywords: Any) -> Any:
        module = getattr(getattr(function, "typing_key", function), "__module__", None)
        resolve = recall if module in ("_operator", "builtins") else context.resolve_function_type
        return resolve(function, arguments, keywords)

    def resolve_value_type(value: Any) -> Any:
        if not (isinstance(value, BuiltinFunctionType) and value.__module__ == "_operator"):
            return context.resolve_value_type(value)
        if value not in operators:
            operators[value] = kind = _Operator(context.resolve_value_type(value).templates)
            kind.get_call_type = _remembered(kind.get_call_type)
        return operators[value]

    own.resolve_function_type, own.resolve_value_type = resolve_function_type, resolve_value_type
    return own


class _PassedWhole(TupleModel):
    """Numba would take the constants apart at every call, into a hundred arguments or more."""

    def get_argument_type(self) -> Any:
        return self.get_value_type()

    def as_argument(self, builder: Any, value: Any) -> Any:
        return value

    def from_argument(self, builder: Any, value: Any) -> Any:
        return value


@register_model(types.NamedTuple)
def _model_of(manager: Any, kind: Any) -> Any:
    packed = is_built_in(kind.instance_class) and kind.instance_class.__name__.startswith(PACKED)
    return (_PassedWhole if packed else TupleModel)(manager, kind)
