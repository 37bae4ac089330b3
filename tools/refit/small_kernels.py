"""Microbenchmarks with one operation per loop, which let the fit separate the costs of the operations."""

import runpy
from pathlib import Path
from typing import Any

from tools.refit.kernels import collect_kernels

_COMMON_OPERATIONS = ["a", "a + b", "(a + b) * c - a", "a * b", "min(a, b)", "abs(a) + b", "a if a > c else b"]
_INTEGER_OPERATIONS = [
    *_COMMON_OPERATIONS,
    "(a ^ b) & c | 5",
    "a >> 3",
    "(a << 5) + (b >> 2)",
    "a >> (b & 7)",
    "a * 37",
    "a // (c | 1)",
    "a % 100",
]
_OPERATIONS = {
    "u8": _INTEGER_OPERATIONS,
    "i16": [*_INTEGER_OPERATIONS, "a >> 12", "i16(i32(a) * i32(b) >> 15)", "i16(f32(a) * 0.7)"],
    "i32": [*_INTEGER_OPERATIONS, "a >> 15", "a >> 16", "a // 10", "i32(i64(a) * i64(b) >> 32)"],
    "u32": ["a // (b >> 12)", "a % (b >> 4)", "a // 1000", "a << (b & 31)", "a % 50021", "a >> 23"],
    "u16": ["a // (b >> 8)", "a // 10", "a * b + c"],
    "i64": [*_COMMON_OPERATIONS, "a >> 31", "a << (b & 31)", "a // (c | 1)", "i64(f32(a) * 0.7)"],
    "f32": [
        *_COMMON_OPERATIONS,
        "a / b",
        "sqrt(abs(a))",
        "-a",
        "a * 0.3 + b * 1.7 - 0.11",
        "f32(i32(a * 900))",
        "from_bits(to_bits(a) >> 1)",
        "max(min(a, c), -c)",
        "a * b + a * c + b * c",
    ],
}
_IMPORTS = """from twin.compiler.markers import copy, from_bits, sqrt, to_bits, zeros
from twin.compiler.types import Array, f32, i16, i32, i64, size, u8, u16, u32
"""
_KERNEL_TEMPLATE = """
def {scalar}_{n}(x: Array[{scalar}], y: Array[{scalar}], out: Array[{scalar}], c: {scalar} = {c}) -> None:
    for n in range(len(x) // 2):
        a, b = x[n], y[n]
        out[n] = {operation}
"""
_FIXED_KERNELS = """
def from_i16(x: Array[i16], out: Array[f32]) -> None:
    for n in range(len(x)):
        out[n] = f32(x[n])

def from_i64(x: Array[i64], out: Array[f32]) -> None:
    for n in range(len(x)):
        out[n] = f32(x[n])

def to_i32(x: Array[f32], out: Array[i32], c: f32 = 5000.0) -> None:
    for n in range(len(x)):
        out[n] = i32(x[n] * c)

def write_ring(x: Array[i16], out: Array[i16], c: size = 13) -> None:
    for n in range(len(x)):
        out[n % c] = x[n]

def run_short_loops(x: Array[i32], out: Array[i32], c: size = 2) -> None:
    for n in range(len(x) - c):
        for k in range(c):
            out[n] ^= x[n + k]

def run_few_iterations(x: Array[i32], out: Array[i32], c: size = 5) -> None:
    for n in range(c):
        out[n] = x[n] + 3

def run_nested_loops(x: Array[i16], y: Array[i16], out: Array[i32], c: size = 9) -> None:
    for n in range(8):
        total = 0
        for k in range(c):
            total += i32(x[n + k]) ^ i32(y[k])
        out[n] = total

def run_constant_loop(x: Array[f32], out: Array[f32]) -> None:
    for n in range(len(x) - 4):
        total = x[n]
        for k in range(1, 4):
            total += x[n + k]
        out[n] = total

def copy_floats(x: Array[f32], out: Array[f32]) -> None:
    copy(out, x)

def copy_halfwords(x: Array[i16], out: Array[i16]) -> None:
    copy(out, x)

def shift_halfwords(x: Array[i16]) -> None:
    copy(x[1:], x[:-1])

def copy_few(x: Array[i32], out: Array[i32], c: size = 4) -> None:
    copy(out[:c], x[:c])

def clear_bytes(x: Array[u8]) -> u8:
    buffer = zeros(u8, 128)
    buffer[x[0] & 127] = x[1]
    return buffer[x[2] & 127]

def clear_few(x: Array[i16]) -> i16:
    buffer = zeros(i16, 8)
    buffer[x[0] & 7] = x[1]
    return buffer[x[2] & 7]

def return_argument(c: i32 = 1) -> i32:
    return c

def combine_arguments(a: i32 = 1, b: i32 = 2, c: i32 = 3, d: i32 = 4, e: i32 = 5) -> i32:
    return a ^ b ^ c ^ d ^ e
"""


def generate_small_kernels(temp_directory: Path) -> dict[str, Any]:
    texts = [
        _KERNEL_TEMPLATE.format(scalar=scalar, n=n, operation=operation, c=0.23 if scalar == "f32" else 117)
        for scalar, operations in _OPERATIONS.items()
        for n, operation in enumerate(operations)
    ]
    (path := temp_directory / "small.py").write_text("".join([_IMPORTS, *texts, _FIXED_KERNELS]), "utf-8")
    return collect_kernels(runpy.run_path(str(path)))
