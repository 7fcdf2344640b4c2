"""A model with every layer in it. Run as a script, it is one of two processes under DDP."""

import torch
import torch.distributed as dist

import torch_semiriem as sr
from tests.integration.two_processes import record


class Network(torch.nn.Module):
    """From the features of six nodes, the last of which has no edge, to three logits each."""

    def __init__(self, space, **place):
        super().__init__()
        self.enter = sr.nn.ToManifold(space)
        self.linear = sr.nn.ManifoldLinear(space, space, **place)
        self.activation = sr.nn.Pointwise(space, torch.nn.GELU())
        self.conv = sr.nn.ManifoldGraphConv(space, space, **place)
        self.attention = sr.nn.ManifoldAttention(space, 2, **place)
        self.head = sr.nn.ManifoldClassifier(space, 3, **place)

    def stages(self, features):
        edges = torch.tensor([[0, 1, 2, 3, 4], [1, 2, 0, 0, 4]], device=features.device)
        found = [self.enter(features)]
        found.append(self.linear(found[-1]))
        found.append(self.activation(found[-1]))
        found.append(self.conv(found[-1], edges, edges[0] + 1))
        found.append(self.attention(found[-1], found[-1], found[-2], is_causal=True))
        return [*found, self.head(found[-1])]

    def forward(self, features):
        return self.stages(features)[-1]


def trained(wrap, rows):
    torch.manual_seed(1)
    model = Network(sr.PseudoHyperbolic(2, 3), dtype=torch.float64)
    wrapped, optimizer = wrap(model), torch.optim.SGD(model.parameters(), 0.1)
    for features in torch.randn(3, 2, 6, 4, dtype=torch.float64):
        optimizer.zero_grad()
        wrapped(features[rows]).square().mean().backward()
        optimizer.step()
    return model.state_dict()


if __name__ == "__main__":
    record(lambda _: {"ddp": trained(torch.nn.parallel.DistributedDataParallel, dist.get_rank())})
