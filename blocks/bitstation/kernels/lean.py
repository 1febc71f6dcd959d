"""Sparing Numba the work that a kernel does not need.

Numba makes finished machine code of every function on the way to a kernel, its own small ones
too, though they are only ever inlined. Here they stay LLVM code until the kernel takes them in.
"""

import gc
import itertools
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import llvmlite.binding as llvm
from numba import config
from numba.core.bytecode import FunctionIdentity
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import CompilerBase, DefaultPassBuilder

_PYTHON_ENTRY, _ENVIRONMENT = "_ZN7cpython", "_ZN08NumbaEnv"
_IDLE_PASSES = ("InlineClosureLikes", "WithLifting", "NopythonRewrites")


class LeanPipeline(CompilerBase):  # type: ignore[misc]
    """Numba's passes, but for those that serve closures, `with` and expressions of whole arrays."""

    def define_pipelines(self) -> list[Any]:
        manager = DefaultPassBuilder.define_nopython_pipeline(self.state)
        manager.passes = [step for step in manager.passes if step[0].__name__ not in _IDLE_PASSES]
        manager.finalize()
        return [manager]


class _LeanLibrary(JITCodeLibrary):  # type: ignore[misc]
    _final_module: Any

    def _is_only_inlined(self) -> bool:
        names = [function.name for function in self._final_module.functions]
        return self.name != "nrt" and not any(name.startswith(_PYTHON_ENTRY) for name in names)

    def _optimize_functions(self, module: Any) -> None:
        """Only put variables in registers. All else is done once, when they have been inlined."""
        module.data_layout = self._codegen._data_layout
        if not hasattr(self._codegen, "_pass_builder"):  # Numba 0.61
            super()._optimize_functions(module)
            return
        builder, passes = self._codegen._pass_builder(), llvm.create_new_function_pass_manager()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        passes.add_refprune_pass()
        for function in module.functions:
            if not (function.is_declaration or function.name.startswith(_PYTHON_ENTRY)):
                passes.run(function, builder)

    def _optimize_final_module(self) -> None:
        if not self._is_only_inlined():
            # Kernels are vectorised by hand, so the third level would only cost time.
            level, config.OPT = config.OPT, type(config.OPT)(min(config.OPT, 2))
            try:
                super()._optimize_final_module()
            finally:
                config.OPT = level

    def _finalize_final_module(self) -> None:
        if not self._is_only_inlined():
            super()._finalize_final_module()
            return
        self._finalize_dynamic_globals()
        # Numba still stores a pointer in each function's environment variable.
        whole = self._final_module
        names = [v.name for v in whole.global_variables if v.name.startswith(_ENVIRONMENT)]
        self._final_module = llvm.parse_assembly(
            str(self._codegen._create_empty_module(self.name))
            + "".join(f'\n@"{name}" = common global i8* null' for name in names)
        )
        super()._finalize_final_module()
        self._final_module = whole


@contextmanager
def lean_compiler(context: Any) -> Iterator[None]:
    """Compile this way for a while. The caller holds Numba's compiler lock."""
    codegen = context.codegen()
    library, collecting = codegen._library_class, gc.isenabled()
    codegen._library_class = _LeanLibrary
    # Numba tells functions of one name apart by a count, which other processes would repeat.
    FunctionIdentity._unique_ids = itertools.count(secrets.randbits(48))
    # The compiler makes millions of objects that all stay in use, so collecting finds nothing.
    gc.disable()
    try:
        yield
    finally:
        codegen._library_class = library
        if collecting:
            gc.enable()
