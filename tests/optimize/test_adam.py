import numpy as np
import pytest

from wgtcsp.optimize import Adam


def test_a_steady_gradient_gives_full_steps_whatever_its_scale():
    adam = Adam(0.1)
    for _ in range(3):
        assert adam.step(np.array([1e3, -0.02, 0])) == pytest.approx([-0.1, 0.1, 0], abs=1e-6)


def test_a_step_is_the_weighted_mean_of_the_gradients_over_their_weighted_root_mean_square():
    gradients = np.random.default_rng(0).normal(size=(6, 3))
    adam = Adam(0.02, beta1=0.9, beta2=0.8, epsilon=0.5)
    steps = [adam.step(gradient) for gradient in gradients]
    ages = np.arange(6)[::-1]
    mean = np.average(gradients, axis=0, weights=0.9**ages)
    square = np.average(gradients**2, axis=0, weights=0.8**ages)
    assert steps[-1] == pytest.approx(-0.02 * mean / (np.sqrt(square) + 0.5))
