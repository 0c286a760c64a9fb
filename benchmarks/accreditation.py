"""Time the ELCC of a wind farm with a battery on a full year of RTS-GMLC.

Usage: python benchmarks/accreditation.py PATH_TO_RTS_GMLC
"""

import resource
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import pybilevel as pb

BATTERY = {
    "name": "battery",
    "owner": "vpp",
    "bus": "303",
    "power_mw": 150,
    "energy_mwh": 600,
    "charge_efficiency": 0.92,
    "discharge_efficiency": 0.92,
}


def timed(label: str, work: Callable[[], Any]) -> Any:
    wall, cpu = time.perf_counter(), time.process_time()
    result = work()
    print(f"{label}: {time.perf_counter() - wall:.1f} s, {time.process_time() - cpu:.1f} s of CPU")
    return result


def main(path: str) -> None:
    with warnings.catch_warnings(action="ignore", category=pb.CaseWarning):
        case = timed("read", lambda: pb.read_rts_gmlc(path, days=366))
    risk = timed("adequacy", lambda: pb.adequacy(case))
    print(f"  {risk.method}: {risk.lole_hours:.6f} h, {risk.lole_days:.6f} d, {risk.eue:.4f} MWh")
    case = case.with_owner("vpp", "303_WIND_1").with_rows(storage=BATTERY)
    result = timed("accredit", lambda: pb.accredit(case, "vpp", target_lole_h=2.4))
    print(f"  {result.samples} sampled years, {result.added_load:.0f} MW of added load")
    print(f"  ELCC {result.elcc:.1f} MW ({result.elcc_low:.1f} to {result.elcc_high:.1f})")
    print(f"  alone: {result.unit_elcc.to_series().round(1).to_dict()}")
    print(f"  sustained {result.sustained:.1f} MW, accredited {result.accredited:.1f} MW")
    # Linux counts in kilobytes and macOS in bytes.
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(f"peak memory: {peak / (1e9 if sys.platform == 'darwin' else 1e6):.2f} GB")


if __name__ == "__main__":
    main(sys.argv[1])
