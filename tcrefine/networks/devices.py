"""The device that a network runs on."""

import torch


def choose_device(name: str | torch.device | None = None) -> torch.device:
    """The device of that name, checked. With None, the accelerator if there is one."""
    if name in (None, "auto"):
        return torch.accelerator.current_accelerator(check_available=True) or torch.device("cpu")
    try:
        torch.zeros(1, device=(device := torch.device(name))).cpu()
    except (AssertionError, ImportError, RuntimeError) as error:  # torch raises each of these
        raise ValueError(
            f"The device {str(name)!r} cannot be used ({str(error).splitlines()[0]:.120}). "
            "Give cpu, or a device that this machine has, such as cuda, cuda:1 or mps."
        ) from None
    return device
