"""The filter of the row `recommended` in each of the paper's experiments, at the paper's size.

The settings were chosen on seeds from 1000; the tables report seeds from 0. docs/choosing.md has
the scores, and benchmarks/remedies.py the alternatives.
"""

from jaxda import ESRF, FPF, IQR, LESRF, LETPF, Always, Filter, Tempered
from jaxda.experiments._grids import ring


def langevin() -> Filter:
    # The likelihood is far narrower than the forecast, so both stages must move the members.
    particles = FPF(bandwidth=0.07, rejuvenation=0.06)
    return Tempered(particles, ESRF(), alpha=0.35, when=Always())


def lorenz63() -> Filter:
    # Noise blurs the thin shape of the forecast, so most cycles get almost none. With alpha 0 the
    # criterion is a switch, to much noise when the observation falls outside the ensemble.
    return Tempered(FPF(rejuvenation=0.04), FPF(rejuvenation=0.35), alpha=0.0, when=IQR(1.1))


def lorenz96() -> Filter:
    # Weights collapse sooner than a covariance goes wrong, so the particle stage reaches less far.
    particles = LETPF(ring(4.0), rejuvenation=0.17, second_order=True)
    return Tempered(particles, LESRF(ring(7.0)), alpha=0.5, when=Always())


def shallow_water() -> Filter:
    # The truth starts three standard deviations from the members, which need room to reach it.
    return ESRF(inflation=1.3)
