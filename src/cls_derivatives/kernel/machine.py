"""LLVM text compiled for this processor, with a cache on disk."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import os
import tempfile
import threading
from pathlib import Path

import llvmlite.binding as llvm

#: The cache keeps this many of the most recently compiled models.
CACHED_MODELS = 200
_COMPILING = threading.Lock()


class MachineCode:
    """A loaded module. Its functions live as long as this object.

    Kernels are written much as they are to run. Other text needs LLVM to `optimise` it first.
    """

    def __init__(self, text: str, optimise: bool = False) -> None:
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        cpu, features = _processor()
        target = llvm.Target.from_triple(llvm.get_process_triple())
        # Scheduling time grows faster than the code, so very long modules get less effort.
        effort = 2 if optimise or len(text) < 3_000_000 else 0
        machine = target.create_target_machine(cpu=cpu, features=features, opt=effort, jit=True)
        key = hashlib.sha256(
            f"{llvm.llvm_version_info} {cpu} {features} {optimise} {text}".encode()
        ).hexdigest()
        code = _read(key)
        if code is None:
            module = llvm.parse_assembly(text)
            module.triple, module.data_layout = target.triple, str(machine.target_data)
            module.verify()
            # Over a few parameters, unrolled loops run slower and compile far slower.
            tuning = llvm.create_pipeline_tuning_options(2)
            tuning.loop_unrolling = tuning.loop_vectorization = tuning.loop_interleaving = False
            builder = llvm.create_pass_builder(machine, tuning)
            passes = builder.getModulePassManager() if optimise else llvm.create_new_module_pass_manager()
            passes.add_instruction_combine_pass()
            passes.run(module, builder)
            code = machine.emit_object(module)
            _write(key, code)
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        self._engine.finalize_object()

    def address(self, name: str) -> int:
        return int(self._engine.get_function_address(name))


def _processor() -> tuple[str, str]:
    """Its name and its features."""
    if chosen := os.environ.get("CLS_DERIVATIVES_CPU"):
        return chosen, ""
    return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


@functools.lru_cache(maxsize=8)
def _compiled(text: str) -> MachineCode:
    return MachineCode(text)


def compiled(text: str) -> MachineCode:
    with _COMPILING:
        return _compiled(text)


def cache_folder() -> Path:
    chosen = os.environ.get("CLS_DERIVATIVES_CACHE")
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111  never raises
    return Path(chosen) if chosen else Path(home) / "cls_derivatives"


def _read(key: str) -> bytes | None:
    try:
        stored = (cache_folder() / f"{key}.kernel").read_bytes()
    except OSError:
        return None
    return stored[32:] if hashlib.sha256(stored[32:]).digest() == stored[:32] else None


def _write(key: str, code: bytes) -> None:
    # The cache only saves time, so a folder that cannot be written is no error.
    with contextlib.suppress(OSError):
        folder = cache_folder()
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        with tempfile.NamedTemporaryFile(dir=folder, suffix=".kernel", delete=False) as file:
            file.write(hashlib.sha256(code).digest() + code)
        Path(file.name).replace(folder / f"{key}.kernel")
        for old in sorted(folder.glob("*.kernel"), key=lambda path: path.stat().st_mtime)[:-CACHED_MODELS]:
            old.unlink()
