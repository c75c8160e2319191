"""A network's trainable parameters as one flat vector, and their prior."""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Iterable, Mapping

import torch
from torch import Tensor, nn

from ...basics.errors import InputError, check_positive
from ...basics.tensors import as_float_tensor

PriorSd = float | Mapping[str, float | Tensor]

DEFAULT_PRIOR_SD = 1.0


class Weights:
    """The parameters that need a gradient, in the order of ``network.parameters()``. Tied ones count once.

    Attributes:
        spans: Where each parameter lies in the flat vector.
        layers: Where the parameters of each module lie together.
        frozen: The other parameters, by name.
    """

    def __init__(self, network: nn.Module) -> None:
        named = dict(network.named_parameters())
        trainable = {name: parameter for name, parameter in named.items() if parameter.requires_grad}
        _check_trainable(trainable)
        self.network = network
        self.names = list(trainable)
        self.parameters: list[Tensor] = list(trainable.values())
        self.frozen = {name: parameter for name, parameter in named.items() if name not in trainable}
        self.spans: list[slice] = []
        layers: dict[str, slice] = {}
        self.size = 0
        for name, parameter in trainable.items():
            span = slice(self.size, self.size + parameter.numel())
            layer = name.rpartition(".")[0]
            self.spans.append(span)
            layers[layer] = slice(layers.get(layer, span).start, span.stop)
            self.size = span.stop
        self.layers = list(layers.values())

    @property
    def device(self) -> torch.device:
        return self.parameters[0].device

    @property
    def dtype(self) -> torch.dtype:
        """The dtype of the flat vectors: that of the widest parameter, and at least float32."""
        dtypes = {parameter.dtype for parameter in self.parameters}
        return functools.reduce(torch.promote_types, dtypes, torch.float32)

    def flatten(self, tensors: Iterable[Tensor]) -> Tensor:
        """A new flat vector, from one tensor for each parameter."""
        return torch.cat([tensor.reshape(-1) for tensor in tensors]).to(self.dtype)

    def split(self, vector: Tensor) -> list[Tensor]:
        """Views of a flat vector, shaped like the parameters."""
        pieces = vector.split([parameter.numel() for parameter in self.parameters])
        return [piece.view(parameter.shape) for piece, parameter in zip(pieces, self.parameters, strict=True)]

    @torch.no_grad()
    def values(self) -> Tensor:
        """A flat copy of the parameters."""
        return self.flatten(self.parameters)

    def normalised_biases(self) -> list[tuple[slice, Tensor]]:
        """Each bias that a BatchNorm in train mode cancels, with the running variance of its channels.

        A BatchNorm is taken to follow the latest layer of its width that no other has claimed.
        """
        spans = dict(zip(self.parameters, self.spans, strict=True))
        unclaimed: dict[int | None, list[nn.Module]] = defaultdict(list)
        found = []
        for module in self.network.modules():
            variance = getattr(module, "running_var", None)
            if not isinstance(variance, Tensor):
                unclaimed[_output_width(module)].append(module)
            elif unclaimed[variance.numel()]:
                bias = unclaimed[variance.numel()].pop()._parameters.get("bias")
                if module.training and bias is not None and bias in spans:
                    found.append((spans[bias], variance))
        return found

    def prior_sds(self, prior_sd: PriorSd) -> Tensor:
        """The prior's sd: a scalar tensor if all the weights share it, and otherwise a flat vector."""
        if not isinstance(prior_sd, Mapping):
            return torch.tensor(check_positive("prior_sd", prior_sd), dtype=self.dtype, device=self.device)
        aliases = dict(self.network.named_parameters(remove_duplicate=False))
        for key in prior_sd:
            if not any(_covers(key, name) for name in aliases):
                raise InputError(
                    f"prior_sd has the key {key!r:.80}, which names no parameter or module of the network. "
                    f"Use names from network.named_parameters(), such as {self.names[-1]!r}."
                )
        sds = {id(parameter): self._prior_of(parameter, "", DEFAULT_PRIOR_SD) for parameter in self.parameters}
        for key in sorted(prior_sd, key=len):  # The most specific name comes last, and so decides.
            for name, parameter in aliases.items():
                if _covers(key, name) and id(parameter) in sds:
                    sds[id(parameter)] = self._prior_of(parameter, key, prior_sd[key])
        return self.flatten(sds.values())

    def _prior_of(self, parameter: Tensor, key: str, value: float | Tensor) -> Tensor:
        label = f"prior_sd[{key!r}]"
        sds = as_float_tensor(label, value, self.device, self.dtype).to(self.device)
        if (sds <= 0).any():
            raise InputError(f"{label} must be positive, but holds {sds.min().item()!r}. To fix a weight, freeze it.")
        try:
            return sds.expand(parameter.shape)
        except RuntimeError:
            raise InputError(
                f"{label} has shape {tuple(sds.shape)}, which does not broadcast to the parameter's "
                f"{tuple(parameter.shape)}. Give a number, or a tensor of that shape."
            ) from None


def _covers(key: object, name: str) -> bool:
    """Whether `key` names the parameter `name`, or a module that holds it. The network's own name is empty."""
    return isinstance(key, str) and (key in ("", name) or name.startswith(f"{key}."))


def _output_width(layer: nn.Module) -> int | None:
    """The number of outputs of a linear layer or a convolution."""
    if isinstance(layer, nn.Linear):
        return layer.out_features
    return layer.out_channels if isinstance(layer, nn.modules.conv._ConvNd) else None


def _check_trainable(parameters: Mapping[str, Tensor]) -> None:
    if not parameters:
        raise InputError("The network has no parameter that requires a gradient. Unfreeze those that it should learn.")
    for name, parameter in parameters.items():
        if nn.parameter.is_lazy(parameter):
            raise InputError(f"{name!r} is lazy, and has no shape yet. Call the network once before the optimizer.")
        if not parameter.is_floating_point():
            raise InputError(
                f"{name!r} has dtype {parameter.dtype}. Hold its real and imaginary parts as real numbers."
            )
    devices = sorted({str(parameter.device) for parameter in parameters.values()})
    if len(devices) > 1:
        raise InputError(
            f"The trainable parameters are on the devices {devices}. Move them to one, or give each part of the "
            "network an optimizer of its own."
        )
