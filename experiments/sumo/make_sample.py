"""Write the simulated sample that `jaxtraffic demo` fits: one loop upstream of a bottleneck."""

import argparse
from pathlib import Path

from driver import training_loop


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--out", type=Path, default=Path("results/sumo"), help="also keeps SUMO's outputs"
    )
    out = parser.parse_args().out
    out.mkdir(parents=True, exist_ok=True)
    sample = training_loop(out / "cache")
    decimals = {"density_veh_km": 3, "speed_km_h": 2, "flow_veh_h": 0, "truck_share": 3}
    path = out / "simulated_bottleneck.csv"
    sample.round(decimals).to_csv(path, index=False, float_format="%.10g")
    print(f"{len(sample)} rows in {path}. The demo's copy is in jaxtraffic/samples/.")


if __name__ == "__main__":
    main()
