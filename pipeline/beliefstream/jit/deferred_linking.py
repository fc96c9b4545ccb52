"""Has Numba stop at LLVM IR for each function, so that a kernel is optimized once, as a whole.

Left to itself, Numba would link, optimize and make machine code of each function, and then again
within each of its callers. That takes several times as long.

The two subclasses here rely on internals of Numba. Only kernels use them, through the option
`pipeline_class`, so whatever else a program compiles with Numba is untouched.
"""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

from llvmlite import binding
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, DefaultPassBuilder

# Kernels have no closures, no arithmetic on whole arrays, and nothing for Numba itself to inline.
# These passes would find nothing to do, and looking takes about a tenth of the first run.
_IDLE_PASSES = {
    "inline_closure_likes",
    "nopython_rewrites",
    "inline_overloads",
    "inline_inlinables",
    "with_lifting",
}


class _UnlinkedLibrary(JITCodeLibrary):  # type: ignore[misc]
    """Holds the IR of one function as Numba wrote it. It is never optimized or run by itself."""

    codegen = SimpleNamespace(set_env=lambda *_: None)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def finalize(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0


class UnlinkedCompiler(Compiler):  # type: ignore[misc]
    """Numba's usual compiler, except that it skips idle passes and leaves unlinked IR."""

    def define_pipelines(self) -> list[Any]:
        pipeline = DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.passes = [
            (compiler_pass, description)
            for compiler_pass, description in pipeline.passes
            if compiler_pass.name() not in _IDLE_PASSES
        ]
        pipeline.finalize()
        return [pipeline]

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        codegen = self.state.targetctx.codegen()
        self.state.library = _UnlinkedLibrary(codegen, function.__qualname__)
        return super().compile_extra(function)


def link(entry: Any, library: Any) -> Any:
    """Join the module `entry`, the `library` that it calls, and all that this calls in turn."""
    whole = binding.parse_assembly(str(entry))
    libraries = [library]
    for caller in libraries:  # the list grows as it is walked
        for callee in caller._linking_libraries:
            if callee not in libraries:
                libraries.append(callee)
        if isinstance(caller, _UnlinkedLibrary):
            whole.link_in(caller._final_module, preserve=True)
        else:  # one of Numba's own functions
            whole.link_in(caller._get_module_for_linking(), preserve=True)
    whole.verify()
    return whole
