"""A device, "strict", that computes on the CPU but refuses what a GPU refuses.

Its tensors cannot become NumPy arrays, meet CPU tensors other than scalars and indices, or hold
float64, which Apple's GPUs lack. Importing this changes torch for good: use a new process.
"""

import lightning as L
import torch
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch.utils import _pytree as trees
from torch.utils import backend_registration
from torch.utils._python_dispatch import return_and_correct_aliasing

NAME = "strict"
REFUSED = []  # an error raised inside a backward pass would abort the process
aten = torch.ops.aten


class Strict(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, plain):
        if plain.dtype == torch.float64:
            REFUSED.append("float64")
        with torch.inference_mode(plain.is_inference()):
            tensor = cls._make_wrapper_subclass(
                cls, plain.shape, plain.stride(), plain.storage_offset(),
                dtype=plain.dtype, device=f"{NAME}:0",
            )  # fmt: skip
        tensor.plain = plain
        return tensor

    def tolist(self):
        return self.plain.tolist()

    def __format__(self, spec):
        return format(self.plain, spec)

    def __reduce_ex__(self, protocol):
        return self.plain.__reduce_ex__(protocol)

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        return compute(operator, *args, **kwargs or {})


def is_mixed(operator, args, kwargs):
    name = operator.overloadpacket.__name__
    operands = [args[0], args[2:]] if "index_put" in name or name == "index" else [args, kwargs]
    tensors = [t for t in trees.tree_leaves(operands) if isinstance(t, torch.Tensor)]
    return "copy" not in name and any(t.ndim and not isinstance(t, Strict) for t in tensors)


def compute(operator, /, *args, **kwargs):
    if is_mixed(operator, args, kwargs):
        REFUSED.append(f"{operator} on two devices")
    plain_args, plain_kwargs = trees.tree_map_only(Strict, lambda t: t.plain, (args, kwargs))
    target = torch.device(kwargs.get("device") or NAME)
    if "device" in kwargs:
        plain_kwargs["device"] = "cpu"
    result = operator(*plain_args, **plain_kwargs)
    if operator is aten.copy_.default:
        return args[0]
    if target.type != NAME:
        return result
    result = trees.tree_map_only(torch.Tensor, Strict, result)
    if args and isinstance(args[0], Strict):
        return return_and_correct_aliasing(operator, args, kwargs, result)
    return result


def copy_from(source, target, non_blocking=False):
    getattr(target, "plain", target).copy_(getattr(source, "plain", source))
    return target


class Backend(backend_registration._DummyBackendModule):
    def get_amp_supported_dtype(self):
        return [torch.bfloat16]

    def get_rng_state(self, device=None):
        return torch.get_rng_state()

    def set_rng_state(self, state, device=None):
        pass


class Accelerator(CPUAccelerator):
    def setup_device(self, device):
        pass


def build_trainer(self, build, **settings):
    if settings.get("accelerator") == NAME:
        strategy = SingleDeviceStrategy(torch.device(NAME, 0), Accelerator())
        settings |= {"accelerator": "auto", "strategy": strategy}
    build(self, **settings)


backend_registration._setup_privateuseone_for_python_backend(NAME, Backend())
torch.__future__.set_swap_module_params_on_conversion(
    True
)  # a weight stays one object, as on a GPU
KERNELS = torch.library.Library("aten", "IMPL")
KERNELS.impl("_copy_from", copy_from, "PrivateUse1")
for factory in (
    aten.empty.memory_format, aten.empty_strided.default, aten.zeros.default, aten.ones.default,
    aten.full.default, aten.scalar_tensor.default, aten.eye.default, aten.linspace.default,
    aten.arange.default, aten.arange.start, aten.arange.start_step,
    aten.rand.default, aten.randn.default, aten.randint.default, aten.randint.low,
):  # fmt: skip
    KERNELS.impl(factory, lambda *a, f=factory, **k: compute(f, *a, **k), "PrivateUse1")


def in_lightning():
    """From now on, a Trainer takes this accelerator."""
    build = L.Trainer.__init__
    L.Trainer.__init__ = lambda self, **settings: build_trainer(self, build, **settings)
    L.Trainer.__init__.__wrapped__ = build  # flags are read from its signature
