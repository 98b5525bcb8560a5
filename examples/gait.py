"""Solve the walking problem, and draw it as a strip of stick figures and as an animation."""

import argparse
from pathlib import Path

from pyfatrop_mu import Solver
from pyfatrop_mu.problems import gait, save_gait_animation, save_gait_strip


def main() -> None:
    """Write gait_strip.png and gait.gif to the folder named on the command line."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where to write the pictures")
    parser.add_argument("--speed", type=float, default=1.2, help="in m/s (default: %(default)s)")
    arguments = parser.parse_args()
    try:
        ocp = gait(speed=arguments.speed)
    except ValueError as error:
        parser.error(str(error))
    arguments.folder.mkdir(parents=True, exist_ok=True)

    result = Solver(ocp).solve()
    print(f"{result.status} after {result.iterations} iterations, cost {result.objective:.4f}")
    if result.status != "success":
        raise SystemExit(1)

    strip, animation = arguments.folder / "gait_strip.png", arguments.folder / "gait.gif"
    save_gait_strip(result.x, result.u, strip)
    save_gait_animation(result.x, result.u, animation)
    print(f"wrote {strip} and {animation}")


if __name__ == "__main__":
    main()
