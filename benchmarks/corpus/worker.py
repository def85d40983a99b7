"""Time one sweep of the corpus in a new process, so that its first call finds nothing cached."""

import argparse
import functools
import time

import numpy as np

import jaxfilter as jf
from benchmarks.corpus.cases import CASES, LAYOUTS, SHAPE
from benchmarks.measure import once, timed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", choices=CASES)
    parser.add_argument("layout", choices=LAYOUTS)
    parser.add_argument("--stride", type=int, default=1, help="keep one set in its square")
    parser.add_argument("--save", help="an .npz file for the times and results")
    parser.add_argument("--states", action="store_true", help="save the steady states too")
    options = parser.parse_args()
    jf.configure(cache=False)
    case = CASES[options.model]
    sweep = functools.partial(
        jf.sweep,
        case.model(),
        jf.grid(SHAPE),
        case.sets(options.layout, options.stride),
        readout=case.readout,
        input=case.input,
        measures=["growth_rate", "peak_gain"],
    )
    first, result = once(sweep)
    wall, cpu = time.perf_counter(), time.process_time()
    seconds = timed(sweep, warm_up=False).seconds / result["status"].size
    busy = (time.process_time() - cpu) / (time.perf_counter() - wall)
    print(
        f"{case.name}, {options.layout}, {result['status'].size} sets: {seconds * 1e6:.2f} µs a "
        f"set, {seconds * busy * 1e6:.2f} µs of CPU; first call {first:.2f} s"
    )
    if options.save:
        arrays = {name: result[name].values for name in result}
        if options.states:
            states = sweep(measures=["steady_state"])["steady_state"]
            arrays |= {"steady_state": states.values, "states": states["state"].values.astype(str)}
        np.savez(options.save, seconds=seconds, first=first, package=jf.__file__, **arrays)


if __name__ == "__main__":
    main()
