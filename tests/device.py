"""What follows the device that `--device` names."""

import contextlib

import torch


def autocast(enabled=True):
    return torch.autocast(torch.get_default_device().type, torch.bfloat16, enabled)


def seeded(seed):
    return torch.Generator(torch.get_default_device()).manual_seed(seed)


@contextlib.contextmanager
def no_default():
    """New tensors are on the CPU, and torch.compile does not meet the default device's mode."""
    before = torch.get_default_device()
    # In torch 2.9, asking for the default device fails once it has been set to None.
    if before.type == "cpu":
        yield before
        return
    torch.set_default_device(None)
    try:
        yield before
    finally:
        torch.set_default_device(before)
