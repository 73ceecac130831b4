"""The long run: ``python -m tests.truth {evolve,eigenpairs} CASES FIRST_SEED [WAY]``.

WAY is the `method` of `evolve`; or for `eigenpairs`, ``value_tol`` to stop by that.
"""

import sys
import warnings
from collections import Counter

from . import flows, spectra

module, limit = {"evolve": (flows, 10), "eigenpairs": (spectra, 1)}[sys.argv[1]]
cases, first = map(int, sys.argv[2:4])
counts = {kind: Counter() for kind in module.KINDS}
worst = 0.0
for number in range(cases):
    seed, index = divmod(number, len(module.KINDS))
    kind = module.KINDS[index]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        excess = module.excess(kind, first + seed, *sys.argv[4:])
    outcome = "warned" if caught else "wrong" if excess > limit else "right"
    counts[kind][outcome] += 1
    worst = worst if caught else max(worst, excess)
    if outcome != "right":
        print(f"{outcome}: {kind.__name__}, seed {first + seed}, {excess:.1e} tol", flush=True)
for kind, count in counts.items():
    print(kind.__name__, dict(count))
print(f"The largest error without a warning is {worst:.2g} tol.")
