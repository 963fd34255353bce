"""How a fit's cost grows with its records: python -m benchmarks.records."""

from typing import Any

import numpy as np

import jaxkf as kf
from benchmarks.measure import cost, timed

_VARIANCE = kf.Positive(0.5)
_KINDS = {"shared": _VARIANCE, "Pooled": kf.Pooled(_VARIANCE), "PerRecord": kf.PerRecord(_VARIANCE)}


def _level(p: Any) -> kf.LinearModel:
    return kf.systems.random_walk(p["q"], p["r"], prior=kf.Gaussian(0, 10))


def _report(what: str, q: Any, lengths: Any) -> None:
    """Fit local levels of those lengths, whose process variances differ by a factor of about 2."""
    rng = np.random.default_rng(0)
    steps = (rng.lognormal(0, 0.35) * rng.normal(size=n) for n in lengths)
    records = kf.Sequences([x.cumsum() + rng.normal(size=len(x)) for x in steps])

    def call() -> kf.Fit:
        return kf.fit(_level, {"q": q, "r": kf.Positive(2.0)}, records)

    fit, first = timed(call)
    seconds, _, megabytes = cost(call, first)
    line = f"first {first:5.1f} s, again {seconds:6.2f} s, {megabytes:5.0f} MB"
    print(f"{what:44} {line}, {fit.status.message}", flush=True)


def main() -> None:
    for kind, q in _KINDS.items():
        for count in (100, 1000):
            _report(f"q {kind}, {count} records of 50 steps", q, [50] * count)
    _report("q shared, those 1000 and one of 1000 steps", _VARIANCE, [50] * 1000 + [1000])
    _report("q shared, 1000 records of 500 steps", _VARIANCE, [500] * 1000)
    _report("q shared, 1000 records of 1 to 1000 steps", _VARIANCE, range(1, 1001))


if __name__ == "__main__":
    main()
