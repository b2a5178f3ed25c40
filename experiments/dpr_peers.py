"""What people would write instead of `DPR`: the Brier risk of K ReLU networks on the same rows.

Each peer takes (K, d) models, the layer widths and the rows, and gives two calls: the forward pass, and
the forward pass with the gradient in the models.
"""

from itertools import pairwise

import torch
from torch.nn import functional

import torchperf as tp
from torchperf.core.networks import perceptron

FEATURES = 10


def problem(hidden, models, rows):
    generator = torch.Generator().manual_seed(0)
    model = perceptron(FEATURES, hidden, "relu", generator)
    thetas = 0.2 * torch.randn(models, len(tp.get_theta(model)), generator=generator)
    x = torch.randn(rows, FEATURES, generator=generator)
    return model, thetas, x, (torch.rand(rows, generator=generator) < 0.5).float()


def ours(loss, thetas, x, y):
    dpr = tp.DPR(loss)
    return passes(lambda thetas: dpr(thetas, [(x, y)])[0], thetas)


def layers(theta, widths):
    start = 0
    for inputs, outputs in pairwise(widths):
        middle = start + inputs * outputs
        yield theta[start:middle].reshape(outputs, inputs), theta[middle : middle + outputs]
        start = middle + outputs


def torch_risk(widths, x, y):
    def risk(theta):
        hidden = x
        for index, (weight, bias) in enumerate(layers(theta, widths)):
            hidden = functional.linear(hidden.relu() if index else hidden, weight, bias)
        return (hidden[:, 0].sigmoid() - y).square().mean()

    return risk


def passes(risks, thetas):
    def both():
        leaf = thetas.detach().requires_grad_()
        return torch.autograd.grad(risks(leaf).sum(), leaf)[0]

    return lambda: risks(thetas), both


def loop(thetas, widths, x, y):
    """Each model's backward pass follows its forward pass, while the activations are still in the cache."""
    risk = torch_risk(widths, x, y)
    return (
        lambda: torch.stack([risk(theta) for theta in thetas]),
        lambda: torch.stack([passes(risk, theta)[1]() for theta in thetas]),
    )


def vmap(thetas, widths, x, y):
    return passes(torch.vmap(torch_risk(widths, x, y)), thetas)


def compiled_vmap(thetas, widths, x, y):
    torch.compiler.reset()
    return passes(torch.compile(torch.vmap(torch_risk(widths, x, y)), dynamic=False), thetas)


def jax_passes(batched, thetas, widths, x, y):
    import jax

    def risk(theta, x, y):
        hidden = x
        for index, (weight, bias) in enumerate(layers(theta, widths)):
            hidden = (jax.nn.relu(hidden) if index else hidden) @ weight.T + bias
        return ((jax.nn.sigmoid(hidden[:, 0]) - y) ** 2).mean()

    arrays = [jax.numpy.asarray(part.numpy(force=True)) for part in (thetas, x, y)]

    def call(function):
        jitted = jax.jit(lambda thetas, x, y: batched(lambda theta: function(theta, x, y), thetas))
        return lambda: torch.from_dlpack(jitted(*arrays).block_until_ready())

    return call(risk), call(jax.grad(risk))


def jax_vmap(*problem):
    import jax

    return jax_passes(lambda function, thetas: jax.vmap(function)(thetas), *problem)


def jax_map(*problem):
    import jax

    return jax_passes(jax.lax.map, *problem)
