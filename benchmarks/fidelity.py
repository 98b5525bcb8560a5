"""How many random models we evaluate differently from CasADi, with verify="never".

Guards surround functions that are undefined on their other side. Flows have pulses, switches and
boundary layers, beside CVODES at 1e-12. Sensitivities stand beside differences of Ipopt's x.
"""

from __future__ import annotations

import argparse
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from tqdm import tqdm

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))
import random_flows
import random_guards
import random_sensitivities

KINDS = {
    "guards": random_guards.mismatches,
    "flows": random_flows.mismatches,
    "sensitivities": random_sensitivities.mismatches,
}
SHORTER_STEP = random_flows.NARROWEST / 9


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    parser.add_argument("--count", type=int, default=10_000, help="models of each kind")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--workers", type=int, default=1)
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.count)
    differing = dict.fromkeys(arguments.kinds, 0)
    with ProcessPoolExecutor(arguments.workers) as pool:
        for kind in differing:
            findings = pool.map(KINDS[kind], seeds, chunksize=20)
            for seed, faults in zip(tqdm(seeds, kind, disable=None), findings, strict=True):
                if not faults:
                    continue
                print(faults[0], flush=True)
                # At a jump, CVODES itself now and then errs by far more than its tolerance.
                if kind == "flows" and not random_flows.mismatches(seed, SHORTER_STEP):
                    print("  CVODES agrees with us when it takes shorter steps")
                else:
                    differing[kind] += 1
            print(f"{kind}: {differing[kind]} of {len(seeds):,} differ", flush=True)
    return any(differing.values())


if __name__ == "__main__":
    sys.exit(main())
