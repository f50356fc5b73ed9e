from tests.gpu.emulation import emulated_cuda  # noqa: F401
from tests.gpu.strict_cupy import gpu  # noqa: F401
