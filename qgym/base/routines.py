"""A kernel as compiled code sees it: LLVM's intermediate code, which its callers inline.

Numba gives every function a Python wrapper, a full optimisation and machine code, and its callers
repeat the last two. A routine gets none of them: they are left to the kernel that Python calls
(`entries.py`). A routine that is not inlined becomes machine code once, which its callers share.
"""

# Numba's type stubs leave out what is used here.
# mypy: disable-error-code="attr-defined, union-attr"

from typing import Any, Self

import llvmlite.binding as llvm
from numba.core.codegen import CPUCodeLibrary, RuntimeLinker
from numba.core.environment import lookup_environment
from numba.core.runtime import rtsys

# The part of Numba's runtime that counts references, and allocates nothing.
_COUNTING = {"NRT_incref", "NRT_decref", "NRT_MemInfo_call_dtor"}
# The shared machine code that this process has loaded, by symbol.
_loaded: dict[str, Any] = {}


class Needs:
    """What must be in place before some code can run."""

    def __init__(self) -> None:
        # The shared machine code that it calls, by symbol. Callees come before their callers.
        self.objects: dict[str, Any] = {}
        # Whether all of that can run in another process.
        self.portable = True
        # Numba keeps a function's Python constants in an environment.
        self.environments: dict[str, Any] = {}
        self.set_ups: set[Any] = set()

    def add(self, other: "Needs") -> None:
        # Two processes may give a function one symbol and its callees different ones. Only the
        # first version is sure to come after its callees.
        for symbol, stored in other.objects.items():
            self.objects.setdefault(symbol, stored)
        self.portable &= other.portable
        self.environments |= other.environments
        self.set_ups |= other.set_ups

    def load(self, codegen: Any) -> None:
        for set_up in self.set_ups:
            set_up()
        for symbol, stored in self.objects.items():
            if symbol not in _loaded:
                _loaded[symbol] = codegen.unserialize_library(stored)

    def __getstate__(self) -> dict[str, Any]:
        kept = {name: e for name, e in self.environments.items() if e.can_cache()}
        return {**vars(self), "environments": kept}


def is_portable(library: Any) -> bool:
    """False if the code holds an address in this process, as a recursive call may."""
    addresses = "numba.dynamic.globals", RuntimeLinker.PREFIX
    return not any(v.name.startswith(addresses) for v in library._final_module.global_variables)


def _hide_all_but(module: Any, exported: set[str]) -> None:
    """Make the other functions private, so that LLVM drops each once it is inlined.

    This also keeps apart two functions that were given one name in different processes.
    """
    prefix = RuntimeLinker.PREFIX
    names = (variable.name for variable in module.global_variables)
    recursive = {name.removeprefix(prefix) for name in names if name.startswith(prefix)}
    for function in module.functions:
        # The rest are Numba's runtime, whose calls are pruned by name.
        if function.is_declaration or not function.name.startswith("_ZN"):
            continue
        if function.name in recursive:
            function.linkage = "weak_odr"
        elif function.name not in exported:
            function.linkage = "internal"


class Routine(CPUCodeLibrary):
    """One function for one signature, with all that it inlines."""

    def __init__(self, codegen: Any, name: str) -> None:
        super().__init__(codegen, name)
        self.needs = Needs()

    def finish(self, symbol: str, inline: bool, keeps_references: bool) -> None:
        """Make it ready for its callers. It may keep a reference by returning or storing it."""
        module = self._final_module
        own = {function.name for function in module.functions if not function.is_declaration}
        if self._link(own):
            self._optimize_functions(module)
        if runtime := {f.name for f in module.functions if f.name.startswith("NRT_")}:
            borrows = runtime <= _COUNTING and not self.needs.objects and is_portable(self)
            if borrows and not keeps_references:
                self._stop_counting()
            elif inline:
                # Fewer counts are pruned once it is part of a longer function.
                super()._optimize_functions(module)
        if not inline:
            _loaded[symbol] = library = self.machine_code({symbol})
            self.needs.objects[symbol] = library.serialize_using_object_code()
            self.needs.portable &= is_portable(library)
            self._final_module = Routine(self.codegen, self.name)._final_module
            return
        for function in map(module.get_function, own):
            if function.linkage == llvm.Linkage.external:
                function.linkage = "linkonce_odr"

    def machine_code(self, exported: set[str]) -> Any:
        """Optimise it as Numba would, and load it. The library returned takes over the module."""
        self._link(exported)
        library = self.codegen.create_library(self.name)
        library.enable_object_caching()
        library._final_module = self._final_module
        library.add_linking_library(rtsys.library)
        library.finalize()
        return library

    def _link(self, exported: set[str]) -> bool:
        """Add the code of its callees. Returns whether there are any."""
        module, needs = self._final_module, self.needs
        callees = [x for x in dict.fromkeys(self._linking_libraries) if x is not rtsys.library]
        self._linking_libraries, self._finalized = [], True
        for library in callees:
            needs.set_ups |= library._reload_init
            if isinstance(library, Routine):
                needs.add(library.needs)
                module.link_in(library._final_module, preserve=True)
            else:
                module.link_in(library._get_module_for_linking(), preserve=True)
        for variable in module.global_variables:
            if environment := lookup_environment(variable.name):
                needs.environments[variable.name] = environment
        _hide_all_but(module, exported)
        return bool(callees)

    def _optimize_functions(self, module: Any) -> None:
        """A few quick passes, which remove most of what Numba emits."""
        module.data_layout = self.codegen._data_layout
        passes = llvm.create_new_module_pass_manager()
        passes.add_always_inliner_pass()
        passes.add_sroa_pass()
        passes.add_instruction_combine_pass()
        passes.add_simplify_cfg_pass()
        passes.add_refprune_pass()
        passes.add_global_dead_code_eliminate_pass()
        passes.run(module, self.codegen._pass_builder())

    def _stop_counting(self) -> None:
        """Code that creates no array only borrows its caller's, and need not count references."""
        module, names = self._final_module, ("NRT_incref", "NRT_decref")
        text = "".join(f"define void @{name}(ptr) alwaysinline {{ ret void }}\n" for name in names)
        empty = llvm.parse_assembly(text)
        empty.triple, empty.data_layout = module.triple, module.data_layout
        module.link_in(empty)
        for name in names:
            module.get_function(name).linkage = "internal"
        self._optimize_functions(module)

    def _get_module_for_linking(self) -> Any:
        """For a caller that Numba compiles, which knows nothing of `needs`."""
        module = self._final_module.clone()
        for symbol, (_, _, (_, bitcode)) in self.needs.objects.items():
            shared = llvm.parse_bitcode(bitcode)
            # The linker would leave it out, since its caller may not be there yet.
            shared.get_function(symbol).linkage = "weak_odr"
            module.link_in(shared)
        return module

    def stored(self) -> tuple[str, bytes]:
        return self.name, self._final_module.as_bitcode()

    @classmethod
    def restored(cls, codegen: Any, needs: Needs, name: str, bitcode: bytes) -> Self:
        routine = cls(codegen, name)
        routine.needs, routine._final_module = needs, llvm.parse_bitcode(bitcode)
        routine._finalized = True
        return routine
