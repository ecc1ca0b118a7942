"""The solver for a `--device`. PyTorch is imported only for one that is not "cpu"."""

from typing import Any

from petrecon.reconstruction.solvers.circulant import CirculantPpxa


def device_of(name: str) -> Any:
    """None for the compiled kernels."""
    if name.lower() == "cpu":
        return None
    from petrecon.projection.tensors import torch_device

    return torch_device(name)


def ppxa_on(device: Any, *arguments: Any) -> CirculantPpxa:
    """`arguments` are those of `CirculantPpxa`."""
    if device is None:
        return CirculantPpxa(*arguments)
    from petrecon.reconstruction.device.solver import DevicePpxa

    return DevicePpxa(device, *arguments)
