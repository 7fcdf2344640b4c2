import types

import pytest
import torch
from pykeen.datasets import UMLS
from pykeen.evaluation import RankBasedEvaluator
from pykeen.models import FixedModel, MuRE
from pykeen.pipeline import pipeline
from pykeen.triples import CoreTriplesFactory
from torch.testing import assert_close

import torch_semiriem as sr
from benchmarks import knowledge_graphs as benchmark
from tests.manual import FRAMEWORKS, run_page
from tests.scripts import load_example

example, reader = load_example("knowledge_graph"), load_example("knowledge_graph_data")


def test_the_manuals_model_learns_in_the_pipeline_and_stays_on_its_manifolds():
    page = types.SimpleNamespace(**run_page(FRAMEWORKS, "PyKEEN"))
    points = page.result.model.entity_representations[0].table.weight
    matrices = page.result.model.interaction.maps.matrices.weight
    assert page.result.get_metric("mrr") > 0.5
    assert page.space.check_point_on_manifold(points)
    assert sr.IndefiniteOrthogonal(1, 15).check_point_on_manifold(matrices)
    assert (matrices.abs() - torch.eye(16)).abs().amax((1, 2)).min() > 0.01


@pytest.mark.parametrize(
    ("ours", "theirs"), [(sr.SemiRiemAdam, torch.optim.Adam), (sr.SemiRiemSGD, torch.optim.SGD)]
)
def test_our_optimizers_train_pykeens_own_model_as_torchs_do(ours, theirs):
    options = {"epochs": 2, "random_seed": 0, "clear_optimizer": False}
    first, second = (
        pipeline(dataset="umls", model="MuRE", optimizer=optimizer, **options)
        for optimizer in (ours, theirs)
    )
    assert type(first.training_loop.optimizer) is ours
    assert first.losses[1] < first.losses[0]
    assert first.losses == pytest.approx(second.losses, rel=1e-4)


class Scored(FixedModel):
    """One of the example's scorers, as PyKEEN's evaluator calls it."""

    def __init__(self, scorer, triples):
        super().__init__(triples_factory=triples)
        self.scorer = scorer

    def score_t(self, hr_batch, **_):
        return self.scorer(*hr_batch.T)

    def score_h(self, rt_batch, **_):
        return self.scorer(rt_batch[:, 1], rt_batch[:, 0] + self.num_relations)


@pytest.mark.parametrize("has_ties", [False, True])
@pytest.mark.parametrize("part", ["valid", "test"])
def test_the_examples_scores_are_those_of_pykeens_evaluator(has_ties, part):
    data = UMLS()
    parts = data.training, data.validation, data.testing
    facts = reader.numbered(*(list(map(tuple, each.triples)) for each in parts))
    model = example.Model(facts, sr.Hyperbolic(7))
    example.train(model, facts.train, example.Recipe(epochs=3))
    scorer = (lambda *query: model(*query).round()) if has_ties else model

    train, valid, held = (rows.chunk(2)[0] for rows in (*facts[2:4], getattr(facts, part)))
    triples = CoreTriplesFactory(train, len(facts.entities), len(facts.relations))
    theirs = RankBasedEvaluator().evaluate(
        Scored(scorer, triples), held, batch_size=64, additional_filter_triples=[train, valid]
    )
    ours = example.evaluate(scorer, facts, part)
    assert 0.1 < ours["MRR"] < 0.9
    assert ours == pytest.approx({name: theirs.get_metric(name.lower()) for name in ours}, abs=1e-6)


def test_the_benchmark_trains_mure_and_ranks_as_it_does():
    facts = reader.made_up()
    scorer = benchmark.train_mure(facts, 0.5, 256, {"lr": 0.04, "negatives": 8}, 1)
    (model,), queries = scorer.args, facts.test[:, :2]
    assert isinstance(model, MuRE)
    assert model.entity_representations[0]().abs().max() > 0.02
    ours, theirs = scorer(*queries.T), model.score_t(queries)
    assert_close(ours - ours[:, :1], theirs - theirs[:, :1], atol=1e-3, rtol=1e-4)
