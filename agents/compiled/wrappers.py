"""LLVM code that makes a kernel a built-in function of Python, through its stable C API.

A call through ctypes costs more than most kernels do, and could not check an array.

A wrapper checks the number of its arguments, and converts each: an array to its address, and a
number to a C number. It then calls the kernel, and converts the result. On any error it returns a
null pointer, which makes Python raise.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from feederflex.agents.compiled.exports import Input, Output

# PyBUF_C_CONTIGUOUS | PyBUF_FORMAT, and then with PyBUF_WRITABLE.
_BUFFER_FLAGS = {Input: 0x3C, Output: 0x3D}


class _Conversion(NamedTuple):
    """How a type of number passes between Python and a kernel."""

    llvm_type: str
    from_python: str  # a function of Python's C API
    to_python: str


_NUMBERS = {
    float: _Conversion("double", "PyFloat_AsDouble", "PyFloat_FromDouble"),
    int: _Conversion("i64", "PyLong_AsLongLong", "PyLong_FromLongLong"),
    bool: _Conversion("i64", "PyLong_AsLongLong", "PyBool_FromLong"),
}

# What all wrappers share. `.address` returns the address of an array whose format is "d" (ASCII
# 100), for float64. It releases the buffer at once, which is safe because the caller holds the
# array and the interpreter's lock.
PRELUDE = r"""
%Py_buffer = type {ptr, ptr, i64, i64, i32, i32, ptr, ptr, ptr, ptr, ptr}
@.nothing = private constant [1 x i8] zeroinitializer
declare i32 @PyObject_GetBuffer(ptr, ptr, i32)
declare void @PyBuffer_Release(ptr)
declare double @PyFloat_AsDouble(ptr)
declare i64 @PyLong_AsLongLong(ptr)
declare ptr @PyFloat_FromDouble(double)
declare ptr @PyLong_FromLongLong(i64)
declare ptr @PyBool_FromLong(i64)
declare ptr @Py_BuildValue(ptr, ...)
declare ptr @PyErr_Occurred()
declare i32 @PyErr_BadArgument()

define internal ptr @.address(ptr %array, i32 %flags) noinline {
  %view = alloca %Py_buffer
  %status = call i32 @PyObject_GetBuffer(ptr %array, ptr %view, i32 %flags)
  %has_view = icmp eq i32 %status, 0
  br i1 %has_view, label %check, label %fail
check:
  %data = load ptr, ptr %view
  %format_at = getelementptr %Py_buffer, ptr %view, i32 0, i32 6
  %format = load ptr, ptr %format_at
  %letter = load i8, ptr %format
  call void @PyBuffer_Release(ptr %view)
  %is_double = icmp eq i8 %letter, 100
  br i1 %is_double, label %pass, label %refuse
pass:
  ret ptr %data
refuse:
  call i32 @PyErr_BadArgument()
  br label %fail
fail:
  ret ptr null
}
"""


def signature(function: Callable[..., Any]) -> tuple[list[Any], Any]:
    """Return the annotated types of a kernel's arguments, and of its result."""
    *arguments, result = function.__annotations__.values()
    return arguments, result


def wrapper(function: Callable[..., Any], symbol: str) -> str:
    """Write a METH_FASTCALL function of the kernel's name, which calls the C function `symbol`."""
    arguments, result = signature(function)
    types, steps = [], []
    for n, kind in enumerate(arguments):
        if kind in _BUFFER_FLAGS:
            native, read = "ptr", f".address(ptr %object{n}, i32 {_BUFFER_FLAGS[kind]})"
        else:
            number = _NUMBERS[kind]
            native, read = number.llvm_type, f"{number.from_python}(ptr %object{n})"
        types.append(native)
        steps.append(f"""
  %at{n} = getelementptr ptr, ptr %objects, i64 {n}
  %object{n} = load ptr, ptr %at{n}
  %value{n} = call {native} @{read}
  %error{n} = call ptr @PyErr_Occurred()
  %is_read{n} = icmp eq ptr %error{n}, null
  br i1 %is_read{n}, label %read{n + 1}, label %fail
read{n + 1}:""")
    values = ", ".join(f"{native} %value{n}" for n, native in enumerate(types))
    if result is None:
        returned, assignment = "void", ""
        to_python = "(ptr, ...) @Py_BuildValue(ptr @.nothing)"  # which gives None
    else:
        returned, assignment = _NUMBERS[result].llvm_type, "%result = "
        to_python = f"@{_NUMBERS[result].to_python}({returned} %result)"
    return f"""
declare {returned} @"{symbol}"({", ".join(types)})
define ptr @{function.__name__}(ptr %self, ptr %objects, i64 %count) {{
  %is_whole = icmp eq i64 %count, {len(arguments)}
  br i1 %is_whole, label %read0, label %refuse
read0:{"".join(steps)}
  {assignment}call {returned} @"{symbol}"({values})
  %answer = call ptr {to_python}
  ret ptr %answer
refuse:
  call i32 @PyErr_BadArgument()
  br label %fail
fail:
  ret ptr null
}}
"""
