import numpy as np
import scipy.optimize

from tests.scripts import load_example

example = load_example("nearest_symplectic")


def test_every_solver_agrees_with_scipy_and_the_energy_stays_bounded(tmp_path):
    results, curves = example.main(["--masses=2", f"--output={tmp_path / 'a.png'}"])
    heun = example.spring_chain(2)[1].numpy().ravel()
    form = np.kron([[0, 1], [-1, 0]], np.eye(2))

    def constraint(flat):
        x = flat.reshape(4, 4)
        return (x.T @ form @ x - form)[np.triu_indices(4, 1)]

    expected = scipy.optimize.minimize(
        lambda flat: np.square(flat - heun).sum(),
        heun,
        jac=lambda flat: 2 * (flat - heun),
        method="SLSQP",
        constraints={"type": "eq", "fun": constraint},
        tol=1e-15,
    ).x
    for result in results.values():
        assert result.success
        assert np.abs(result.x.numpy().ravel() - expected).max() < 1e-7
    assert curves["Heun's step"].max() > 100
    assert (curves["nearest symplectic matrix"] - 1).abs().max() < 0.05
    assert (tmp_path / "a.png").exists()
