import numpy as np
import pytest

from tests.gpu.strict_cupy import gpu  # noqa: F401
from tests.numerics.problems import Backend


@pytest.fixture(params=["numpy", "strict", "cupy"])
def backend(request):
    """NumPy; a device on which any implicit use of NumPy fails; and a GPU if there is one."""
    if request.param == "numpy":
        return Backend(np.asarray)
    if request.param == "strict":
        return Backend(request.getfixturevalue("gpu").asarray)
    cupy = pytest.importorskip("cupy")
    if not cupy.is_available():
        pytest.skip("no GPU")
    return Backend(cupy.asarray)
