"""What follows the device that `--device` names."""

import torch


def autocast(enabled=True):
    return torch.autocast(torch.get_default_device().type, torch.bfloat16, enabled)


def seeded(seed):
    return torch.Generator(torch.get_default_device()).manual_seed(seed)
