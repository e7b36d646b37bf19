from pathlib import Path

from helpers import python


def test_the_numba_kernels_compile_for_arm_with_its_vectors(tmp_path):
    """On the way they are compared with conv in the form that they take without AVX-512."""
    plain_cpu = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "", "NUMBA_CACHE_DIR": str(tmp_path)}
    result = python(Path(__file__).with_name("numba_for_arm.py"), **plain_cpu)
    assert result.returncode == 0, result.stderr
    vector_operands = dict(line.split() for line in result.stdout.splitlines())
    for kernel in ("dual_step", "adaptive_step", "dual_backward", "adaptive_backward", "sweep", "add_filtered"):
        assert int(vector_operands[kernel]) > 0
