"""Compiles the kernels into object code that runs without numba.

A *kernel* is a small numerical function, listed in `exports.py`, that an agent calls in every
iteration. numba makes it fast, but takes longer to import than a small feeder takes to solve. So
numba is used once on each machine, here, and `machine_code.py` caches the result.

1. `object_code` starts a child process, which runs `print_object_code`.
2. There numba translates each kernel into a C function in LLVM's language, and `wrappers.py` adds
   a function for each that Python can call.
3. All are linked into one module. LLVM optimises it, and drops whatever no kernel uses, which
   should include every call into numba's runtime.
4. The child prints the object code in hexadecimal, and the parent reads it.

The child is needed because numba takes its settings once for a whole process, from NUMBA_
variables and the working folder. Only a new process can ignore the user's settings, and also leave
them as they are. If there is no object code, `loader.py` calls `compile_here` in its own process.
"""

import importlib
import os
import sys
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm

from feederflex.agents.compiled import wrappers
from feederflex.agents.compiled.exports import EXPORTS, NAMES, Input, Output

_OUTPUT_PREFIX = "object code="
# The child's program. It leaves Ctrl-C to its parent. To save time it collects no garbage, and
# exits without Python's clean-up.
_SCRIPT = f"""
import gc, os, signal, sys
gc.disable()
sys.modules["scipy"] = None  # which numba would import for a BLAS that no kernel uses
signal.signal(signal.SIGINT, signal.SIG_IGN)
from {__name__} import print_object_code
print_object_code()
os._exit(0)
"""
# No kernel allocates, so no array has an owner whose references numba could count.
_NO_REFERENCE_COUNTS = """
define void @NRT_incref(ptr %owner) { ret void }
define void @NRT_decref(ptr %owner) { ret void }
"""


def object_code() -> bytes | None:
    """Compile every kernel in a child process, and return the object code.

    Return None if that process fails, and no bytes if the code would need numba's runtime.
    """
    import subprocess

    environment = {key: value for key, value in os.environ.items() if not key.startswith("NUMBA_")}
    # numba would use this processor's own vectors, on which LLVM aborts for `baseline_machine`.
    environment["NUMBA_CPU_NAME"] = "generic"
    # Optimising all the kernels together, after linking, takes half the time.
    environment["NUMBA_OPT"] = "0"
    environment["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, sys.path))
    try:
        printed = subprocess.run(
            [sys.executable, "-P", "-c", _SCRIPT],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            cwd=Path(__file__).parent,
            env=environment,
            check=True,
        ).stdout
    except (OSError, subprocess.CalledProcessError):
        return None
    _, prefix, rest = printed.decode(errors="replace").partition(_OUTPUT_PREFIX)
    return bytes.fromhex(rest.splitlines()[0]) if prefix else None


def print_object_code() -> None:
    """Do the child's work: compile, link, optimise and print."""
    module, functions = compile_here()
    module.link_in(llvm.parse_assembly(_NO_REFERENCE_COUNTS))
    for function in functions:
        module.link_in(llvm.parse_assembly(function.inspect_llvm()))
    print(_OUTPUT_PREFIX + _optimised_object_code(module).hex(), flush=True)


def compile_here() -> tuple[Any, list[Any]]:
    """Compile the kernels with numba in this process.

    Return an LLVM module of their wrappers, and the C functions that those call.
    """
    import numba

    jit: Any = numba
    array = jit.types.CPointer(jit.float64)
    types: dict[Any, Any] = {
        Input: array,
        Output: array,
        float: jit.float64,
        int: jit.int64,
        bool: jit.int64,
        None: jit.void,
    }
    text, functions = wrappers.PRELUDE, []
    was_disabled = jit.config.DISABLE_JIT  # by the user, for code of their own
    jit.config.DISABLE_JIT = False
    try:
        for path, names in EXPORTS.items():
            module = importlib.import_module(f"feederflex.agents.{path}")
            for name in names:
                kernel = getattr(module, name)
                arguments, result = wrappers.signature(kernel)
                signature = types[result](*(types[argument] for argument in arguments))
                functions.append(jit.cfunc(signature, error_model="numpy")(kernel))
                text += wrappers.wrapper(kernel, functions[-1].native_name)
    finally:
        jit.config.DISABLE_JIT = was_disabled
    return llvm.parse_assembly(text), functions


def baseline_machine() -> Any:
    """Return LLVM's target for the plainest processor of this architecture.

    Machines that share a home folder can then share the cached code.
    """
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(opt=3, jit=True)


def _optimised_object_code(module: Any) -> bytes:
    """Optimise a linked module. Return no bytes if it needs more than LLVM and Python provide."""
    baseline = baseline_machine()
    module.triple, module.data_layout = baseline.triple, str(baseline.target_data)
    for symbol in (*module.functions, *module.global_variables):
        if not symbol.is_declaration and symbol.name not in NAMES:
            symbol.linkage = "internal"  # so that it is dropped if nothing calls it
    passes = llvm.create_pass_builder(baseline, llvm.create_pipeline_tuning_options(speed_level=3))
    passes.getModulePassManager().run(module, passes)
    for symbol in (*module.functions, *module.global_variables):
        if symbol.is_declaration and not symbol.name.startswith(("llvm.", "Py")):
            return b""
    return bytes(baseline.emit_object(module))
