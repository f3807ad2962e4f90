"""The table of kernels. Each is one file, behind the ``Kernel`` interface."""

from kqjax.rkhs.kernels.base import Kernel
from kqjax.rkhs.kernels.gaussian import Gaussian
from kqjax.rkhs.kernels.matern import Matern

KERNELS: dict[str, type[Kernel]] = {"gaussian": Gaussian, "matern": Matern}


def name_of(kernel: Kernel) -> str:
    return next(name for name, kind in KERNELS.items() if type(kernel) is kind)
