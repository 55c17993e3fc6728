"""The Gaussian posterior against its textbook formulas, on either side, and sparse Bayesian learning."""

import pytest
import torch

from nf_torch.fitting.posterior import Posterior, by_column, joined_columns, learned_prior


def normal(*shape, seed=0):
    return torch.randn(shape, dtype=torch.complex128, generator=torch.Generator().manual_seed(seed))


@pytest.mark.parametrize("count", [4, 15], ids=["few atoms", "many atoms"])
def test_the_posterior_is_that_of_a_dense_solve_on_the_measured_rows(count):
    atoms, data, new = normal(9, count), normal(9, 3, seed=1), normal(2, count, seed=2)
    powers, precision = normal(count, seed=3).abs(), normal(9, seed=4).abs()
    precision[[2, 7]] = 0
    posterior, kept = Posterior(atoms, powers, precision, data), precision > 0
    rows, y, w = atoms[kept], data[kept], precision[kept]

    covariance = torch.linalg.inv(rows.mH @ (w[:, None] * rows) + torch.diag(1 / powers))
    mean = covariance @ rows.mH @ (w[:, None] * y)
    torch.testing.assert_close(posterior.mean, mean)
    torch.testing.assert_close(posterior.variances, covariance.diagonal().real)
    torch.testing.assert_close(posterior.predict(new), (new @ mean, (new @ covariance @ new.mH).diagonal().real))

    total = (rows * powers) @ rows.mH + torch.diag(1 / w)
    evidence = -(y.mH @ torch.linalg.solve(total, y)).trace().real - 3 * torch.linalg.slogdet(torch.pi * total)[1]
    torch.testing.assert_close(posterior.evidence, evidence)

    without = Posterior(atoms, powers, precision.index_fill(0, torch.tensor(4), 0), data)
    torch.testing.assert_close(posterior.leave_one_out[4], data[4] - atoms[4] @ without.mean)


@pytest.mark.parametrize("missing_share", [0, 0.3])
def test_learning_finds_the_sparse_powers_and_the_noise(missing_share):
    atoms, gains = normal(1, 24, 60), torch.zeros(1, 60, 50, dtype=torch.complex128)
    gains[:, [5, 41]] = normal(1, 2, 50, seed=1)
    measured = torch.rand(1, 24, 50, generator=torch.Generator().manual_seed(0)) >= missing_share
    data = (atoms @ gains + 0.1 * normal(1, 24, 50, seed=2)) * measured
    measured = measured if missing_share else measured[..., :1]
    powers, noise = learned_prior(atoms, data, measured, 0.5, 1e-9, 30)
    assert set(powers[0].topk(2).indices.tolist()) == {5, 41} and powers[0].topk(3).values[2] < 1e-2
    assert noise.item() == pytest.approx(0.01, rel=0.3)
    mean = joined_columns(by_column(atoms, powers, measured / noise[:, None, None], data).mean)
    assert (mean - gains).abs().square().sum() < 2e-3 * gains.abs().square().sum()
