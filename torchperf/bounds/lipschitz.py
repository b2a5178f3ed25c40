"""L_z, how fast the loss can change with a row, worked out for each model."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchperf import losses
from torchperf.core.samples import Sample, cast, own_sample
from torchperf.errors import InputError
from torchperf.evaluation import DPR, get_theta
from torchperf.evaluation.flat import Layout, unwrapped
from torchperf.evaluation.kernel.internals import is_plain
from torchperf.evaluation.kernel.stack import Stack

# The greatest norm of each loss's gradient in the predictor's outputs. Brier's is 2p²(1 − p), at p = 2/3.
_STEEPEST = {losses.Brier: 8 / 27, losses.Logistic: 1.0, losses.Hinge: 1.0, losses.CrossEntropy: math.sqrt(2)}
_SQUARINGS = 20  # after which a norm is within a millionth, however close the next singular value is


class DataLipschitz(nn.Module):
    """Bound the Lipschitz constant L_z of a `loss` in the data: (K, d) models -> (K,).

    For `Brier`, `Logistic`, `Hinge` or `CrossEntropy` on a stack of `Linear` layers it is `guaranteed`: the
    product of their spectral norms and of the steepest slopes of the activations and the loss. That is
    differentiable, and supposes that labels do not move. For any other loss it is an estimate, the largest
    gradient on the rows `z`, which is too low if the loss is steeper elsewhere.
    """

    def __init__(self, loss: nn.Module, z: Sequence[Tensor] | None = None) -> None:
        super().__init__()
        self._dpr, self._spectral = DPR(loss), SpectralBound.of(loss)
        self._parts = moving_parts(loss)
        if z is None and self._spectral is None:
            raise InputError(
                "Spectral norms bound L_z only for Brier, Logistic, Hinge and CrossEntropy on Linear layers "
                f"with activations between. To estimate it for this {type(loss).__name__}, pass rows as z."
            )
        self._z = () if z is None else own_sample(z, get_theta(loss))

    @property
    def guaranteed(self) -> bool:
        return self._spectral is not None

    def forward(self, thetas: Tensor) -> Tensor:
        self._dpr.check_thetas(thetas)
        if self._spectral is not None:
            return self._spectral(thetas)
        return largest_gradients(self._dpr, thetas, cast(self._z, thetas), self._parts)


class SpectralBound:
    guaranteed = True

    def __init__(self, loss: nn.Module, stack: Stack, steepest: float) -> None:
        self._layout, self._stack, self._steepest = Layout(loss), stack, steepest

    @classmethod
    def of(cls, loss: nn.Module) -> "SpectralBound | None":
        inner = loss = unwrapped(loss)
        while type(inner) is losses.Bounded and is_plain(inner):  # which is nowhere steeper than 1
            inner = inner.loss
        known = type(inner) in _STEEPEST and is_plain(inner)
        stack = Stack.recognise(inner.get_submodule("model")) if known else None
        return None if stack is None else cls(loss, stack, _STEEPEST[type(inner)])  # type: ignore[index]

    def __call__(self, thetas: Tensor) -> Tensor:
        bound = thetas.new_full((len(thetas),), self._steepest)
        for weight, _, activation in self._stack.bind(thetas, self._layout):
            norm = _spectral_norms(weight if weight.itemsize >= 4 else weight.float())
            bound = bound * norm.to(thetas) * (activation.steepest if activation else 1.0)
        return bound


def _spectral_norms(matrices: Tensor) -> Tensor:
    """Give the (K,) largest singular values, by repeated squaring. An SVD would make the host wait for a GPU.

    A high power of W Wᵀ is the projection on the leading direction, up to a factor.
    """
    wide = matrices if matrices.shape[1] <= matrices.shape[2] else matrices.mT
    if wide.shape[1] == 1:
        return torch.linalg.matrix_norm(wide)

    def normalised(each: Tensor) -> Tensor:
        return each / torch.linalg.matrix_norm(each, keepdim=True).clamp_min(torch.finfo(each.dtype).tiny)

    power = normalised(wide.detach())
    for _ in range(_SQUARINGS):
        power = normalised(power @ power.mT)
    return torch.linalg.matrix_norm(power @ wide)


def moving_parts(loss: nn.Module) -> slice:
    """Select the parts of a sample in which L_z is taken: all but a built-in classifier's labels."""
    return slice(1) if isinstance(losses.unwrap(loss), tuple(_STEEPEST)) else slice(None)


def largest_gradients(dpr: DPR, thetas: Tensor, z: Sample, parts: slice) -> Tensor:
    """Find, for each of K models, the largest norm of the loss's gradient in a row's floating values."""
    with torch.inference_mode(False), torch.enable_grad():
        z = tuple(part.clone() for part in z)
        moving = [part.requires_grad_() for part in z[parts] if part.is_floating_point()]
        if not moving:
            raise InputError("L_z cannot be estimated on rows with no floating-point part. Give lipschitz.")

        def largest(theta: Tensor) -> Tensor:
            total = dpr.rows(theta[None], z).sum()
            if not total.requires_grad:
                return total.new_zeros(())
            gradients = torch.autograd.grad(total, moving, materialize_grads=True)
            return torch.cat([each.reshape(len(each), -1) for each in gradients], 1).norm(dim=1).max()

        found = [largest(theta) for theta in thetas.detach().clone()]
    return torch.stack(found) if found else thetas.new_zeros(0)
