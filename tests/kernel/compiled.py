"""The Triton kernel, compiled for an H100 with no GPU at hand. Run by `make kernel-test`."""

import re
import subprocess

import pytest
import torch
import triton
from triton.backends.compiler import GPUTarget

from torchperf.evaluation.kernel import fused

SHARED_MEMORY, REGISTERS = 227 * 1024, 255  # of a block and of a thread, on sm_90
NAMES = ["relu", "leaky_relu", "elu", "sigmoid", "tanh", "silu", "gelu", "softplus", "identity"]
USUAL = [((10, 32, 32, 1), name) for name in NAMES]
USUAL += [(widths, "relu") for widths in [(10, 32, 1), (10, 64, 64, 1), (10, 32, 32, 32, 1), (1, 5, 1, 3)]]
LARGEST = [(widths, "gelu") for widths in [(16, 64, 64, 16), (64, 64, 32), (16, 64, 16, 64, 16), (32,) * 5]]


class NoDriver:
    """Enough of a driver for Triton to bind arguments and compile, as it does before a launch."""

    def get_current_device(self):
        return 0

    def get_current_stream(self, device):
        return 0

    def get_current_target(self):
        return GPUTarget("cuda", 90, 32)


@pytest.mark.parametrize("kernel", [fused.forward_kernel, fused.backward_kernel], ids=["forward", "backward"])
@pytest.mark.parametrize(("widths", "name"), USUAL + LARGEST, ids=str)
def test_it_compiles_within_the_chips_limits(kernel, widths, name, tmp_path, monkeypatch):
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    triton.runtime.driver.set_active(NoDriver())
    stack = fused.FusedStack(widths, ((name, 0.5),) * (len(widths) - 2) + (("identity", 0.0),))
    tensors = [torch.float32] * kernel.arg_names.index("n")
    compiled = kernel.warmup(*tensors, 1000, grid=(1,), **stack.settings(kernel))
    (binary := tmp_path / "kernel.cubin").write_bytes(compiled.asm["cubin"])
    usage = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", binary], text=True)
    registers, spilt = map(int, re.search(r"REG:(\d+) STACK:(\d+)", usage).groups())
    assert stack.is_small and compiled.metadata.shared <= SHARED_MEMORY and registers <= REGISTERS
    assert spilt <= (16 if (widths, name) in USUAL else 1024)  # bytes
    # The interpreter cannot show these two. Triton may turn a sum of products into one in plain TF32.
    assert all("tf32x3" in line for line in compiled.asm["ttir"].splitlines() if "tt.dot" in line)
    assert "atomic" not in compiled.asm["ttir"].replace(str(tmp_path), "")
