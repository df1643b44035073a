"""Keeping a kernel's bits the same, whatever its process has compiled or loaded before.

numba copies each callee into its caller, and optimises the copy again, which may reorder a sum or
fuse other multiply-adds. The copies keep the callee's name as a weak symbol, so a process runs
whichever it met first: the worker that compiled a kernel would round otherwise than those that
load it. Here the copies are private to their caller.
"""

from typing import Any

from llvmlite.binding import Linkage
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_lock import global_compiler_lock


class _Library(JITCodeLibrary):  # type: ignore[misc]
    def _finalize_final_module(self) -> None:
        functions = self._final_module.functions
        copies = [each for each in functions if each.linkage == Linkage.linkonce_odr]
        for each in copies:
            each.linkage = Linkage.internal
        try:
            super()._finalize_final_module()
        finally:  # The machine code is made. Callers of this kernel link it as they would have.
            for each in copies:
                each.linkage = Linkage.linkonce_odr


def with_own_callees(dispatcher: Any) -> Any:
    """Have a numba dispatcher compile so. Other code in the process is left alone."""
    compile_plainly = dispatcher.compile

    def compile_privately(signature: Any) -> Any:
        with global_compiler_lock:
            codegen = dispatcher.targetctx.codegen()
            usual, codegen._library_class = codegen._library_class, _Library
            try:
                return compile_plainly(signature)
            finally:
                codegen._library_class = usual

    dispatcher.compile = compile_privately
    return dispatcher
