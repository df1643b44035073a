"""Compile the kernels for machines that are not here. Nothing is run on them.

    python -m tests.numerics.other_machines

This takes every kernel that this machine has compiled, so run the tests first.
"""

import contextlib
import importlib
import pkgutil
import re

import llvmlite.binding as llvm
from numba.extending import is_jitted

import sweepfarm

# For each triple, a plain CPU, and how its object files begin.
MACHINES = {
    "aarch64-unknown-linux-gnu": ("generic", b"\x7fELF"),
    "arm64-apple-darwin": ("apple-m1", b"\xcf\xfa\xed\xfe"),
    "x86_64-pc-windows-msvc": ("x86-64", b"\x64\x86"),
}


def compiled_for(triple, code):
    """The object file for LLVM's text of a module, which must name no instruction of one CPU."""
    # LLVM's x86 back end has already rewritten the one atomic step in numba's reference counts.
    code = re.sub(r"@llvm\.x86\.atomic\.(.*)", lambda m: "@" + m[1].replace(" immarg", ""), code)
    assert not re.findall(r"@llvm\.(?:x86|aarch64)\.[\w.]+|\basm\b[ \w]*\"", code)
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    cpu, start = MACHINES[triple]
    machine = llvm.Target.from_triple(triple).create_target_machine(cpu=cpu, codemodel="default")
    module = llvm.parse_assembly(re.sub(r'"target-(cpu|features)"="[^"]*"', "", code))
    module.triple, module.data_layout = triple, str(machine.target_data)
    module.verify()
    emitted = machine.emit_object(module)
    assert emitted.startswith(start)
    return emitted


def kernels():
    found = {}
    for module in pkgutil.walk_packages(sweepfarm.__path__, "sweepfarm."):
        if not module.name.endswith("__main__"):
            members = vars(importlib.import_module(module.name)).values()
            found |= {id(each): each for each in members if is_jitted(each)}
    return list(found.values())


def cached_code(kernel):
    """LLVM's text for each of a kernel's signatures on disk."""
    files = kernel._cache._cache_file
    with contextlib.suppress(ModuleNotFoundError):  # It was compiled before its module moved.
        for key in files._load_index():
            _, _, (_, bitcode) = files.load(key)[0]
            yield str(llvm.parse_bitcode(bitcode))


def main():
    every, uncompiled = kernels(), []
    for kernel in every:
        if not (codes := list(cached_code(kernel))):
            uncompiled.append(f"{kernel.__module__}.{kernel.__name__}")
        for code in codes:
            compiled_for("aarch64-unknown-linux-gnu", code)
    print(f"{len(every) - len(uncompiled)} of {len(every)} kernels compile for aarch64.")
    if uncompiled:
        print("Not yet compiled here, and so not checked:", *uncompiled, sep="\n  ")


if __name__ == "__main__":
    main()
