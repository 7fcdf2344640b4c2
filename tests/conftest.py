import pytest
import torch

# Test problems are tiny, and the suite runs one worker a core.
torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)
