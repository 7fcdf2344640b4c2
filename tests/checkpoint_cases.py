"""The runs behind tests/fixtures. Run this module to write the fixtures that do not exist yet.

Stored fixtures stand for users' checkpoints, so neither they nor these models may change.
"""

import functools
import pathlib

import geoopt
import torch

import torch_semiriem as sr
from torch_semiriem.optim._core.checkpoint import FORMAT_VERSION

FIXTURES = pathlib.Path(__file__).parent / "fixtures"
STEPS = 3


def mixed_spaces():
    return [sr.PseudoHyperbolic(2, 2), sr.IndefiniteOrthogonal(1, 1)]


def every_space():
    return [
        sr.Minkowski(1, 2),
        sr.PseudoSphere(1, 2, radius=2.0),
        sr.PseudoHyperbolic(2, 1),
        sr.Hyperbolic(2),
        sr.DeSitter(2),
        sr.AntiDeSitter(2),
        sr.Sphere(1, 2),
        sr.Hyperplane(1, 2, torch.tensor([1.0, 2.0, 0.5]), 1.0),
        sr.Hypersurface(1, 2, lambda x: x.square().sum(-1) - 4),
        sr.GeneralLinear(2),
        sr.SpecialLinear(3, metric=(1, 2)),
        sr.Orthogonal(3),
        sr.IndefiniteOrthogonal(1, 2, metric=(1, 2)),
        sr.Symplectic(1),
        sr.SymmetricPositiveDefinite(2, metric=(1, 1)),
        sr.MetricField(2, lambda x: torch.diag_embed(1 + x.square())),
        sr.HessianMetric(2, lambda x: x.cosh().sum(-1)),
    ]


def random_frames(kind, **options):
    return lambda params: kind(
        params, frame="random", generator=torch.Generator().manual_seed(1), **options
    )


OPTIMIZERS = {
    "sgd": functools.partial(sr.SemiRiemSGD, lr=0.05, momentum=0.9),
    "sgd-random": random_frames(sr.SemiRiemSGD, lr=0.001),
    "steepest-descent": functools.partial(sr.SemiRiemSGD, line_search="wolfe"),
    "adam": functools.partial(sr.SemiRiemAdam, lr=0.05, amsgrad=True),
    "adam-every-space": functools.partial(sr.SemiRiemAdam, lr=0.05),
    "cg": sr.SemiRiemCG,
    "cg-random": random_frames(sr.SemiRiemCG),
    "lbfgs": sr.SemiRiemLBFGS,
    "newton": sr.SemiRiemNewton,
    "trust-region": sr.SemiRiemTrustRegion,
}


class Model(torch.nn.Module):
    def __init__(self, spaces, dtype):
        super().__init__()
        self.tables = torch.nn.ModuleList(
            sr.nn.ManifoldEmbedding(2, space, std=0.2, dtype=dtype) for space in spaces
        )
        sphere = geoopt.Sphere()
        self.direction = sr.ManifoldParameter(sphere.random(3, dtype=dtype), sphere)
        self.bias = torch.nn.Parameter(torch.randn(2, dtype=dtype))

    def forward(self):
        entries = torch.cat([param.flatten() for param in self.parameters()])
        return (entries - torch.arange(len(entries)).to(entries).cos()).cosh().sum()


class Run:
    def __init__(self, name, dtype=torch.float64):
        self.model = Model(every_space() if "every-space" in name else mixed_spaces(), dtype)
        self.optimizer = OPTIMIZERS[name](self.model.parameters())

    def advance(self):
        def closure():
            self.optimizer.zero_grad()
            return self.model()

        for _ in range(STEPS):
            self.optimizer.step(closure)
        return self

    def state(self):
        return {"model": self.model.state_dict(), "optimizer": self.optimizer.state_dict()}

    def load(self, state):
        self.model.load_state_dict(state["model"])
        self.optimizer.load_state_dict(state["optimizer"])
        return self


def write_missing_fixtures():
    folder = FIXTURES / f"version-{FORMAT_VERSION}"
    folder.mkdir(parents=True, exist_ok=True)
    for name in OPTIMIZERS:
        if not (folder / f"{name}.pt").exists():
            torch.manual_seed(0)
            torch.save(Run(name).advance().state(), folder / f"{name}.pt")


if __name__ == "__main__":
    write_missing_fixtures()
