"""Run by `test_arm.py`, with Numba set to a plain CPU: builds every kernel, and has LLVM compile it for 64-bit ARM."""

import re
import sys

import llvmlite.binding as llvm
import torch
from numba.core.dispatcher import Dispatcher

from tntf_torch import TNTF, LearnedTNTF, load_kernel, restore
from tntf_torch._backends.numba import threads
from tntf_torch._backends.numba.kernels import forward

from operations import OPERATIONS, assert_matches_conv, assert_network_matches_torch, assert_volume_step_matches_conv

TRIPLE = "aarch64-unknown-linux-gnu"

torch.manual_seed(0)
for name in OPERATIONS:
    assert_matches_conv(name, (1, 2, 9, 21), torch.float32, "numba")
assert_network_matches_torch((1, 16, 6, 10))
assert_volume_step_matches_conv((1, 1, 3, 4, 21), torch.float32, "numba")
z = torch.rand(1, 1, 96, 96)
LearnedTNTF.pretrained(backend="numba")(z[..., :9], 0.02)
TNTF.paper(load_kernel("box:3"), iterations=40, backend="numba")(z, 0.02)
restore(z, load_kernel("box:3"), sigma=0.02, method="tntf", backend="numba")
# Large enough for the 8-bit kernels.
restore(torch.randint(256, (112, 130, 3), dtype=torch.uint8).numpy(), method="tntf", backend="numba")
# The way in which torch's threads call a kernel is compiled too.
torch.set_num_threads(2)
assert_matches_conv("ascend", (1, 2, 96, 96), torch.float32, "numba")

modules = [module for name, module in sys.modules.items() if name.startswith("tntf_torch._backends.numba")]
found = {value for module in modules for value in vars(module).values() if isinstance(value, Dispatcher)}
kernels = {each for each in found if not each.targetoptions.get("forceinline")}
if threads._team_starter():
    kernels.add(threads._compile_for_team(forward.ascend))

llvm.initialize_all_targets()
llvm.initialize_all_asmprinters()
machine = llvm.Target.from_triple(TRIPLE).create_target_machine(features="+neon")
for kernel in kernels:
    assert kernel.signatures, f"nothing above has used {kernel.__name__}"
    code = re.sub(r'"target-(cpu|features)"="[^"]*"', "", kernel.inspect_llvm(kernel.signatures[0]))
    assert "llvm.x86" not in code, kernel
    module = llvm.parse_assembly(code)
    module.triple, module.data_layout = TRIPLE, str(machine.target_data)
    print(kernel.__name__, len(re.findall(r"\bv\d+\.4s", machine.emit_assembly(module))))
