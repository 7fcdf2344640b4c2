"""A latent-variable model with every piece in it, under each of torch's ways to run a model."""

import copy
import io

import pytest
import torch
from torch.testing import assert_close

import torch_semiriem as sr

CURVED = sr.PseudoHyperbolic(3, 2)
SPACE = sr.Product(sr.Hyperbolic(2), sr.Minkowski(1, 1), sr.AntiDeSitter(2), sr.PseudoSphere(0, 3))


class Model(torch.nn.Module):
    def __init__(self, **options):
        super().__init__()
        self.encoder = torch.nn.Linear(3, CURVED.dimension + 1)
        self.curved = sr.nn.LearnableCurvature(CURVED, 0.5)
        self.linear = sr.nn.ManifoldLinear(CURVED, SPACE)
        self.norm = sr.nn.ManifoldBatchNorm(SPACE, **options)
        self.activation = sr.nn.Pointwise(SPACE, torch.nn.Tanh())
        self.heads = torch.nn.ModuleList(
            [sr.nn.HyperplaneClassifier(SPACE, 2), sr.nn.ManifoldClassifier(SPACE, 2)]
        )

    def forward(self, data):
        features, scale = self.encoder(data).split([CURVED.dimension, 1], -1)
        x = self.curved(features)
        loc, scale = self.activation(self.norm(self.linear(x))), scale.sigmoid()
        posterior = sr.distributions.WrappedNormal(SPACE, loc, scale, validate_args=False)
        z = posterior.rsample()
        distances = self.curved.dist(x, x) + self.curved.interval(x, x[:1])
        distances = distances + self.curved.cdist(x, x, "dissimilarity", 0.1).mean(-1)
        return z, posterior.log_prob(z), distances, *(head(z) for head in self.heads)


def outcome(run, model, data):
    """The outputs, the gradients and the buffers, from the same noise each time."""
    torch.manual_seed(1)
    outputs = run(data)
    grads = torch.autograd.grad(sum(value.sum() for value in outputs), list(model.parameters()))
    assert all(value.isfinite().all() for value in (*outputs, *grads))
    return outputs, grads, list(model.buffers())


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_under_autocast_the_geometry_stays_in_float32(dtype):
    model, data = Model(), torch.randn(16, 3)
    with torch.autocast(data.device.type, dtype):
        *geometry, _ = outcome(model, model, data)[0]
    assert_close(geometry, list(outcome(model, model, data)[0][:-1]), rtol=0.1, atol=0.1)
    assert SPACE.check_point_on_manifold(geometry[0])


@pytest.mark.slow
@pytest.mark.parametrize("is_training", [True, False])
def test_it_compiles_to_one_graph(is_training):
    model, data = Model().train(is_training), torch.randn(16, 3)
    twin = copy.deepcopy(model)
    compiled = torch.compile(twin, fullgraph=True, backend="eager")
    assert_close(outcome(compiled, twin, data), outcome(model, model, data), rtol=1e-4, atol=1e-4)


@pytest.mark.filterwarnings("error:There is a performance drop")
@pytest.mark.parametrize("tracks", [True, False])
def test_vmap_maps_it_over_batches(tracks):
    model, data = Model(track_running_stats=tracks).train(not tracks), torch.randn(2, 16, 3)
    found = outcome(torch.vmap(model, randomness="same"), model, data)[0]
    expected = outcome(model, model, data[1])[0]
    assert_close([value[1] for value in found], list(expected), rtol=1e-4, atol=1e-4)


def test_vmap_trains_an_ensemble_with_its_own_statistics():
    models, data = [Model(), Model()], torch.randn(16, 3)
    state = torch.func.stack_module_state(models)
    torch.vmap(lambda own: torch.func.functional_call(models[0], own, data), randomness="same")(
        state
    )
    models[1](data)
    assert_close(
        {name: value[1] for name, value in state[1].items()}, dict(models[1].named_buffers())
    )


def test_a_state_dict_restores_a_model_that_was_built_without_values():
    model, data, file = Model(), torch.randn(16, 3), io.BytesIO()
    optimizer = torch.optim.Adam(model.parameters(), 0.1)
    sum(value.sum() for value in model(data)).backward()
    optimizer.step()
    torch.save(model.state_dict(), file)
    file.seek(0)
    with torch.device("meta"):
        twin = Model()
    twin.to_empty(device=data.device).load_state_dict(torch.load(file, weights_only=True))
    assert_close(outcome(twin.eval(), twin, data), outcome(model.eval(), model, data))


def test_a_training_step_reads_no_value_on_the_host():
    with torch.device("meta"):
        model, data = Model(), torch.empty(16, 3)
    sum(value.sum() for value in model(data)).backward()
    assert all(parameter.grad.is_meta for parameter in model.parameters())
