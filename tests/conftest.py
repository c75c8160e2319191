import sys

import matplotlib
import pyro
import pytest
import torch
from hypothesis import settings

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("seeded")
# The tests run in two processes, and their tensors are small.
torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def _fresh_globals():
    """Every test starts in float64, with a fixed seed and an empty param store."""
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(0)
    pyro.clear_param_store()
    torch.distributions.Distribution.set_default_validate_args(True)  # torch.compile turns it off for good.
    yield
    torch.set_default_dtype(torch.float32)


@pytest.fixture
def float32():
    """torch's own default dtype."""
    torch.set_default_dtype(torch.float32)


@pytest.fixture(params=["cpu", *(["cuda"] if torch.cuda.is_available() else [])])
def device(request):
    return torch.empty(0, device=request.param).device


@pytest.fixture
def loopback(monkeypatch):
    """Keeps the gloo processes that a test starts on this machine's loopback interface."""
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
