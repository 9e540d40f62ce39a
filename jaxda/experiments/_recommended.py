"""The filter of the row `recommended` in each of the paper's experiments, at the paper's size."""

from jaxda import ESRF, FPF, LESRF, Always, Filter, Tempered
from jaxda.experiments._grids import ring


def langevin() -> Filter:
    return Tempered(FPF(rejuvenation=0.2), ESRF(inflation=1.05), alpha=0.2, when=Always())


def lorenz63() -> Filter:
    return FPF(rejuvenation=0.2)


def lorenz96() -> Filter:
    return LESRF(ring(6.0), inflation=1.05)


def shallow_water() -> Filter:
    return ESRF(inflation=1.05)
