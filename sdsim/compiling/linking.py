"""Making machine code once, for the kernels that Python calls.

numba optimises every function that it meets, gives it two wrappers and makes its machine code.
Then it pastes the function into each caller, and does it all again. Here a function's *body* stops
at LLVM's code, and only an *entry*, which is a body with a wrapper for Python, goes on from there.
"""

import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any
from uuid import uuid4

import llvmlite.binding as llvm
import numba
from numba.core.bytecode import FunctionIdentity
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_lock import global_compiler_lock

from sdsim.compiling.dispatchers import Cached, Kernel

_PYTHON_WRAPPER, _C_WRAPPER = "_ZN7cpython", "cfunc."
_ENVIRONMENT = "_ZN08NumbaEnv"
_NO_WRAPPERS = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_RECURSION = ".numba.unresolved$"
_HAS_OLD_PASSES = numba.version_info.short < (0, 62)

# Symbols are told apart by this counter, and an entry may link bodies from several processes.
FunctionIdentity._unique_ids = itertools.count(uuid4().int % 2**48)


class LinkedKernel(Kernel):
    """Two of numba's dispatchers: an entry for Python, and a body for other kernels."""

    part = "entry"
    _compiler: Any

    def __init__(self, py_func: Callable[..., Any], locals: Any, targetoptions: Any) -> None:
        self._body = _BodyDispatcher(py_func, locals, targetoptions | _NO_WRAPPERS)
        super().__init__(py_func, locals, targetoptions)
        self._compiler.compile = self._wrap

    @property
    def _numba_type_(self) -> Any:
        """What another kernel sees."""
        return self._body._numba_type_

    def _wrap(self, arguments: Any, return_type: Any) -> Any:
        self._body.compile(arguments)
        return _entry_of(self._body.overloads[arguments])


class _BodyDispatcher(Cached):
    part = "body"

    def compile(self, sig: Any) -> Any:
        with global_compiler_lock, _bodies_only(self.targetctx):
            return super().compile(sig)


@contextmanager
def _bodies_only(context: Any) -> Iterator[None]:
    """Also for numba's own functions, such as `np.zeros`. Hold the compiler's lock meanwhile."""
    context.refresh()  # first, since numba's runtime needs its machine code
    codegen = context.codegen()
    usual, codegen._library_class = codegen._library_class, _Body
    try:
        yield
    finally:
        codegen._library_class = usual


def _entry_of(body: Any) -> Any:
    """From numba's result of compiling a body, a like result that Python can call."""
    context, description = body.target_context.subtarget(enable_nrt=True), body.fndesc
    library = _Entry(context.codegen(), description.qualname)
    library.enable_object_caching()
    with context.push_code_library(library):
        context.create_cpython_wrapper(library, description, body.environment, None, True)
    library.add_linking_library(body.library)
    library.finalize()
    entry_point = context.get_executable(library, description, body.environment)
    return body._replace(library=library, entry_point=entry_point, metadata=None)


class _Body(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        """Only those that will run: numba sets up its passes afresh for each, even if empty."""
        if _HAS_OLD_PASSES:
            super()._optimize_functions(module)
            return
        module.data_layout = self._codegen._data_layout
        for function in module.functions:
            if not (function.is_declaration or function.name.startswith(_C_WRAPPER)):
                passes, builder = self._codegen._function_pass_manager()
                passes.run(function, builder)

    def _optimize_final_module(self) -> None:
        if self._must_run():
            super()._optimize_final_module()

    def _finalize_final_module(self) -> None:
        """Keep the code for callers to link. The engine gets only the variables that numba sets."""
        if self._shared_module is None and not self._must_run():
            self._finalize_dynamic_globals()
            self._shared_module = code = self._final_module
            for function in code.functions:
                if not function.is_declaration and function.linkage == llvm.Linkage.external:
                    function.linkage = "linkonce_odr"
            lines = [str(self._codegen._create_empty_module(self.name))]
            for variable in code.global_variables:
                if variable.name.startswith(_ENVIRONMENT):
                    lines.append(f'@"{variable.name}" = common global i8* null')
                    variable.linkage = "linkonce_odr"  # a caller keeps it only if it is used
            self._final_module = llvm.parse_assembly("\n".join(lines))
            self._final_module.data_layout = self._codegen._data_layout
        super()._finalize_final_module()

    def _must_run(self) -> bool:
        """Whether Python may call it, or it needs an address."""
        module = self._final_module
        return any(each.name.startswith(_PYTHON_WRAPPER) for each in module.functions) or any(
            each.name.startswith(_RECURSION) for each in module.global_variables
        )


class _Entry(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        super()._optimize_final_module()
        # Otherwise a callee would run as whichever entry was loaded first has optimised it.
        for function in self._final_module.functions:
            if function.linkage == llvm.Linkage.linkonce_odr:
                function.linkage = "internal"

    def serialize_using_object_code(self) -> Any:
        """Nothing links to an entry, so loading it need not read its code: only what it defines."""
        names = (each.name for each in self._final_module.functions)
        wrapper = next(name for name in names if name.startswith(_PYTHON_WRAPPER))
        outline = llvm.parse_assembly(f'define void @"{wrapper}"() {{ ret void }}')
        return self.name, "object", (self._get_compiled_object(), outline.as_bitcode())
