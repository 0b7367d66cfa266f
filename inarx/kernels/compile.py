"""The one way in which kernels are compiled."""

import gc
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, TypeVar, cast

import numpy as np
from numba import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher

from inarx.kernels.cache import KernelCache
from inarx.kernels.notice import announce_compilation
from inarx.kernels.signatures import Signature, converted, declared_signatures, matching

Function = TypeVar("Function", bound=Callable[..., Any])

# Every option is set, since a kernel would otherwise take it from whichever caller happened to compile it first.
_OPTIONS = {
    "nopython": True,
    "nogil": True,
    "error_model": "numpy",
    "fastmath": False,
    "forceinline": False,
    "_nrt": True,
    "no_cfunc_wrapper": True,
}
_REORDERING = {"reassoc", "contract", "arcp"}
# These steps of numba serve expressions of whole arrays, and comprehensions.
_IDLE_WHEN_LEAN = {"nopython_rewrites", "inline_closure_likes"}


class _LeanLibrary(JITCodeLibrary):
    """Code that is optimised once, as a whole. numba's two earlier rounds serve to cancel counts of references."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = str(self.codegen.target_data)

    def _optimize_final_module(self) -> None:
        # Later releases of numba give a builder beside the passes, which they need to run.
        made = self.codegen._module_pass_manager()
        passes, *builder = made if isinstance(made, tuple) else (made,)
        passes.run(self._final_module, *builder)


class _Compiler(Compiler):
    """numba's compiler, which runs only when the cache has no answer."""

    def define_pipelines(self) -> list[Any]:
        (pipeline,) = super().define_pipelines()
        if not self.state.flags.nrt:
            pipeline.passes = [step for step in pipeline.passes if step[0].name() not in _IDLE_WHEN_LEAN]
            pipeline.finalize()
        return [pipeline]

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        announce_compilation()
        codegen, flags = self.state.targetctx.codegen(), self.state.flags
        # Whatever a kernel calls is optimised again inside it, so the calls need only one round of their own.
        library = JITCodeLibrary if flags.nrt and not flags.no_cpython_wrapper else _LeanLibrary
        self.state.library = library(codegen, function.__qualname__)
        self.state.library.enable_object_caching()
        usual, codegen._library_class = codegen._library_class, _LeanLibrary
        # Compiling makes millions of small objects, and searching them for garbage would add a tenth to the time.
        collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            codegen._library_class = usual
            if collecting:
                gc.enable()


class _Part(CPUDispatcher):
    """A kernel as other kernels call it."""

    def get_call_template(self, args: Sequence[types.Type], kws: dict[str, types.Type]) -> Any:
        # numba would compile it again for each constant that it is called with.
        return super().get_call_template([types.unliteral(kind) for kind in args], kws)


class Kernel(CPUDispatcher):
    """A kernel as Python calls it."""

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        super().__init__(function, {}, _OPTIONS | options, _Compiler)
        self._cache = KernelCache(function)

    @cached_property
    def declared(self) -> list[Signature]:
        return declared_signatures(self.py_func)

    @cached_property
    def _part(self) -> _Part:
        return _Part(self.py_func, {}, self.targetoptions | {"no_cpython_wrapper": True}, _Compiler)

    @property
    def _numba_type_(self) -> types.Type:
        """What another kernel sees under this one's name: a twin without the code that unpacks Python's objects."""
        return self._part._numba_type_

    def _compile_for_args(self, *arguments: Any) -> Callable[..., Any]:
        """numba asks for this when no machine code in memory has the very types of the arguments."""
        return self._call_as_declared if self.declared else super()._compile_for_args(*arguments)

    def _call_as_declared(self, *arguments: Any) -> Any:
        signature = matching(self.declared, arguments)
        if signature not in self.overloads:
            self.compile(signature)
        passed = [converted(value, kind) for value, kind in zip(arguments, signature)]
        result = self.overloads[signature].entry_point(*passed)
        # The kernel may have written to an array that was copied for its layout.
        for value, copy in zip(arguments, passed):
            if isinstance(value, np.ndarray) and copy is not value and value.flags.writeable:
                np.copyto(value, copy, where=value != copy, casting="unsafe")
        return result

    def __reduce__(self) -> str:
        """A kernel is pickled by its name, so that a worker process finds it in the cache."""
        return self.py_func.__qualname__


def kernel(function: Function) -> Function:
    """Compile on first use, cache on disk and release the GIL. Division by zero gives inf or NaN."""
    return cast(Function, Kernel(function))


def vector_kernel(function: Function) -> Function:
    """A kernel whose sums may be reordered, so that they run on vector registers. NaN and inf are kept."""
    return cast(Function, Kernel(function, fastmath=_REORDERING))


def lean_kernel(function: Function) -> Function:
    """A kernel that is given all its arrays, and neither makes one nor gets one back from another kernel.

    It need not count references to them, so it compiles sooner and takes views of them at no cost.
    """
    return cast(Function, Kernel(function, _nrt=False))


def lean_vector_kernel(function: Function) -> Function:
    """A lean kernel whose sums may be reordered."""
    return cast(Function, Kernel(function, _nrt=False, fastmath=_REORDERING))


def inline_kernel(function: Function) -> Function:
    """A lean piece of a kernel's inner loop, pasted into its caller to save the cost of passing arrays."""
    return cast(Function, Kernel(function, _nrt=False, forceinline=True))
