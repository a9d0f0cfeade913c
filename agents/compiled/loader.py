"""Puts the kernels' machine code into this process, as built-in functions."""

import ctypes
from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm

from feederflex.agents.compiled import compiler
from feederflex.agents.compiled.exports import NAMES

_METH_FASTCALL = 0x80  # Python's flag for a function that takes its arguments as a C array
_kept_alive: list[object] = []  # machine code is freed with the object that holds it


class _PyMethodDef(ctypes.Structure):
    """The record by which Python's C API describes a built-in function."""

    _fields_ = (
        ("name", ctypes.c_char_p),
        ("address", ctypes.c_void_p),
        ("flags", ctypes.c_int),
        ("doc", ctypes.c_char_p),
    )


def load(code: bytes | None) -> dict[str, Callable[..., Any]]:
    """Return the kernels by name. Without object code, numba compiles them in this process."""
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), compiler.baseline_machine())
    if code:
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    else:
        module, functions = compiler.compile_here()
        for function in functions:
            llvm.add_symbol(function.native_name, function.address)
        engine.add_module(module)
        _kept_alive.append(functions)
    engine.finalize_object()
    _kept_alive.append(engine)
    return {name: _built_in(name, engine.get_function_address(name)) for name in NAMES}


def _built_in(name: str, address: int) -> Callable[..., Any]:
    """Make a Python function of the wrapper at this address."""
    definition = _PyMethodDef(name=name.encode(), address=address, flags=_METH_FASTCALL)
    _kept_alive.append(definition)
    pointer = ctypes.c_void_p
    prototype = ctypes.PYFUNCTYPE(ctypes.py_object, pointer, pointer, pointer)
    new_function = prototype(("PyCFunction_NewEx", ctypes.pythonapi))
    function: Callable[..., Any] = new_function(ctypes.byref(definition), None, None)
    return function
