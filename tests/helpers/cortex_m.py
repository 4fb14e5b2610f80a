"""Programs built with Arm's sources of CMSIS-DSP, and run on the host or on an emulated Cortex-M.

A program defines `void program(void)` and reports its results with `emit(pointer, bytes)`.
"""

import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from tests.helpers.c_harness import CORTEX_M4F_FLAGS, WARNING_FLAGS, find_tool

BOARDS = {
    "mps2-an385": ["-mcpu=cortex-m3", "-mthumb", "-mfloat-abi=soft"],
    "mps2-an386": CORTEX_M4F_FLAGS,
    "mps3-an547": ["-mcpu=cortex-m55", "-mthumb", "-mfloat-abi=hard"],
}

_HOST_SOURCE = """
#include <stdio.h>
void program(void);
void emit(const void *data, unsigned size)
{
    FILE *file = fopen("results", "ab");
    fwrite(data, 1, size, file);
    fclose(file);
}
int main(void) { program(); }
"""
# Results and the exit status reach the host by semihosting. Any fault exits with a failure.
_BARE_METAL_SOURCE = """
void program(void);
static int file;
static int semihost(int operation, const void *argument)
{
    register int r0 __asm__("r0") = operation;
    register const void *r1 __asm__("r1") = argument;
    __asm__ volatile("bkpt 0xab" : "+r"(r0) : "r"(r1) : "memory");
    return r0;
}
void emit(const void *data, unsigned size)
{
    const unsigned write[] = {file, (unsigned)data, size};
    semihost(0x05, write);
}
static void fault(void) { semihost(0x18, (void *)0x20023); }
void reset(void)
{
#ifdef __ARM_FP
    *(volatile unsigned *)0xe000ed88 |= 0xf << 20; /* Enable the FPU and Helium. */
    __asm__ volatile("dsb; isb");
#endif
    static const char name[] = "results";
    static const void *const open[] = {name, (void *)5, (void *)7};
    file = semihost(0x01, open);
    program();
    semihost(0x18, (void *)0x20026);
}
__attribute__((section(".vectors"), used))
void (*const vectors[])(void) = {(void *)0x80000, reset, fault, fault, fault, fault, fault};
"""
_LINKER_SCRIPT = """
ENTRY(reset)
SECTIONS {
    .all 0 : { KEEP(*(.vectors)) *(.text* .rodata* .data* .bss* COMMON) }
    /DISCARD/ : { *(.ARM.exidx*) }
}
"""


def find_cmsis_sources():
    """Return the directory of CMSIS-DSP that the environment variable S2Z_CMSIS_DSP names.

    That is the unpacked source distribution of the package cmsisdsp; `.ci/run` has the commands.
    """
    directory = Path(os.environ.get("S2Z_CMSIS_DSP", ""))
    if not (directory / "Include/arm_math.h").exists():
        _skip_unavailable("S2Z_CMSIS_DSP does not name the sources of CMSIS-DSP")
    return directory


def get_cmsis_flags():
    """The sources come without CMSIS-Core, which they do not need with __GNUC_PYTHON__."""
    directory = find_cmsis_sources()
    return [
        "-D__GNUC_PYTHON__",
        f"-isystem{directory}/Include",
        f"-isystem{directory}/PrivateInclude",
    ]


def _skip_unavailable(reason):
    (pytest.fail if os.environ.get("S2Z_REQUIRE_TARGETS") else pytest.skip)(reason)


def run_program(source, target, directory, *flags, cmsis=False):
    """Return the bytes that the program emits on the "host" or on one of the BOARDS."""
    compiler = [find_tool("gcc")] if target == "host" else _build_compiler_command(target)
    compiler += [*flags, *(get_cmsis_flags() if cmsis else [])]
    support = _HOST_SOURCE if target == "host" else _BARE_METAL_SOURCE
    if cmsis:
        functions = find_cmsis_sources() / "Source/FilteringFunctions"
        for name in ("f32", "q31", "q15", "init_f32", "init_q31", "init_q15"):
            support += f'#include "{functions}/arm_biquad_cascade_df1_{name}.c"\n'
    (directory / "support.c").write_text(support)
    (directory / "program.c").write_text("void emit(const void *, unsigned);\n" + source)
    (directory / "memory.ld").write_text(_LINKER_SCRIPT)
    linker_flags = [] if target == "host" else ["-nostartfiles", "-Tmemory.ld"]
    commands = [
        [*compiler, *WARNING_FLAGS, "-std=c99", "-c", "program.c"],
        [
            *compiler,
            *linker_flags,
            "-flax-vector-conversions",
            "support.c",
            "program.o",
            "-o",
            "program",
        ],
        ["./program"] if target == "host" else _build_emulator_command(target),
    ]
    for command in commands:
        process = subprocess.run(
            command, cwd=directory, text=True, capture_output=True, timeout=120
        )
        assert process.returncode == 0, f"{command[0]}: {process.stderr}"
    return (directory / "results").read_bytes()


def _build_compiler_command(board):
    compiler = find_tool("arm-none-eabi-gcc")
    library = subprocess.check_output([compiler, "-print-file-name=libc.a"], text=True)
    if not Path(library.strip()).is_absolute():
        _skip_unavailable("no newlib for arm-none-eabi-gcc")
    if not shutil.which("qemu-system-arm"):
        _skip_unavailable("no qemu-system-arm")
    return [compiler, *BOARDS[board]]


def _build_emulator_command(board):
    headless_flags = ["-display", "none", "-monitor", "none", "-serial", "none", "-nic", "none"]
    return ["qemu-system-arm", "-M", board, *headless_flags, "-semihosting", "-kernel", "program"]


def format_c_array(c_type, name, values):
    """Return the definition of a constant array with exactly these values."""
    values = np.ravel(values).tolist()
    literals = (f"{value.hex()}f" if isinstance(value, float) else str(value) for value in values)
    return f"static const {c_type} {name}[] = {{{', '.join(literals)}}};\n"
