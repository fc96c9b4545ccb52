"""Numba's compiler, less the work that kernels do not need. Each cut shortens the wait for a first run."""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

from llvmlite import binding
from numba import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, DefaultPassBuilder
from numba.core.compiler_lock import global_compiler_lock

# Kernels have no closures, no arithmetic on whole arrays, and nothing for Numba itself to inline.
_IDLE_PASSES = {
    "inline_closure_likes",
    "nopython_rewrites",
    "inline_overloads",
    "inline_inlinables",
    "with_lifting",
}


class _Draft(JITCodeLibrary):  # type: ignore[misc]
    """Holds a function as Numba wrote it, to be linked once and never run.

    Numba would link, optimize and make machine code of each kernel, and then again within each of its callers.
    """

    codegen = SimpleNamespace(set_env=lambda *_: None)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def finalize(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0


class Drafting(Compiler):  # type: ignore[misc]
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.library = _Draft(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)

    def define_pipelines(self) -> list[Any]:
        pipeline = DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.passes = [it for it in pipeline.passes if it[0]._name not in _IDLE_PASSES]
        pipeline.finalize()
        return [pipeline]


def linked(entry: Any, library: Any) -> Any:
    """The module `entry` with the library that it calls, and all that this calls in turn."""
    whole = binding.parse_assembly(str(entry))
    libraries = [library]
    for caller in libraries:
        libraries += [it for it in dict.fromkeys(caller._linking_libraries) if it not in libraries]
        whole.link_in(
            caller._final_module
            if isinstance(caller, _Draft)
            else caller._get_module_for_linking(),
            True,
        )
    whole.verify()
    return whole


@contextmanager
def drafting() -> Iterator[None]:
    """Meanwhile nothing else compiles, and the type of a call is worked out once, not at every turn."""
    functions: Any = types.BaseFunction
    known: dict[Any, Any] = {}

    def recall(function: Any, context: Any, arguments: Any, keywords: Any) -> Any:
        call = (function, *arguments, *dict(keywords).items())
        if call not in known:
            known[call] = work_out(function, context, arguments, keywords)
        return known[call]

    with global_compiler_lock:
        work_out = functions.get_call_type
        collects = gc.isenabled()
        functions.get_call_type = recall
        gc.disable()
        try:
            yield
        finally:
            functions.get_call_type = work_out
            if collects:
                gc.enable()
