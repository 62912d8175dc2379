"""Time mixedsurv and each installed peer on the same data, and check that they agree.

    python benchmarks/compare.py [--timeout SECONDS] [CASE ...]

Every fit is the first in a new process. Imports and reading the data are not timed; standard
errors are. The two sides take turns, five times or, if the peer needs over 20 seconds, once. The
medians are shown. A peer whose fit passes the time-out is stopped: its ratio is then a lower bound,
and its estimates are not checked.
"""

import argparse
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from cases import CASES

PEERS = Path(__file__).parent / "peers"
ROUNDS = 5
TIMEOUT = 600
MISSING = 3  # the exit status of a peer that is not installed


@dataclass(frozen=True)
class Run:
    seconds: float
    megabytes: float
    answer: np.ndarray | None  # None if the fit was stopped after `seconds`


def run_once(command, timeout=None):
    """Return a run, or why there is none. The time-out counts from the start of the fit."""
    if shutil.which(command[0]) is None:
        return "missing"
    process = subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, start_new_session=True
    )
    stopped = threading.Event()

    def stop():
        """End the process and any workers that it started."""
        stopped.set()
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)

    timer, output = threading.Timer(timeout, stop), ""
    try:
        for line in process.stdout:
            output += line
            if line == "START\n" and timeout is not None:
                timer.start()
    except BaseException:
        stop()
        raise
    finally:
        timer.cancel()
    _, status, usage = os.wait4(process.pid, 0)
    if stopped.is_set() and "\nRESULT" not in output:
        return Run(timeout, usage.ru_maxrss / 1024, None)
    if os.waitstatus_to_exitcode(status) == MISSING:
        return "missing"
    if "\nRESULT" not in output:
        print(output[-2000:], file=sys.stderr)
        return "failed"
    seconds, *answer = map(float, output.rpartition("\nRESULT")[2].splitlines()[0].split())
    return Run(seconds, usage.ru_maxrss / 1024, np.array(answer))


def run_in_turn(ours, theirs, timeout):
    """Alternate the two sides, so that a change in the machine's speed falls on both."""
    sides = [run_once(ours)], []
    for _ in range(ROUNDS):
        sides[1].append(peer := run_once(theirs, timeout))
        sides[0].append(run_once(ours))
        if isinstance(peer, str):
            return sides[0][0], peer
        if peer.answer is None:
            sides[1][:] = [peer]
        if peer.answer is None or peer.seconds > 20:
            sides[0].append(run_once(ours))
            break
    return [replace(runs[0], seconds=np.median([run.seconds for run in runs])) for runs in sides]


def r_command(spec, path):
    sources = (f"source({str(PEERS / f'{script}.R')!r})" for script in ("common", spec[0]))
    return ["Rscript", "-e", "; ".join(sources), path, *spec[1:]]


def command_for(name, peer, path):
    spec = CASES[name].peers.get(peer)
    if not isinstance(spec, list):
        return [sys.executable, __file__, name, "--worker", peer, path]
    return r_command(spec, path)


def work(name, peer, path):
    case, data = CASES[name], pd.read_csv(path)
    try:
        fit = case.fit if peer == "mixedsurv" else case.peers[peer]()
    except ImportError:
        sys.exit(MISSING)
    print("\nSTART", flush=True)
    start = time.perf_counter()
    answer = fit(data)
    print("\nRESULT", time.perf_counter() - start, *np.ravel(answer))


def compare(name, folder, timeout):
    """Print a row per peer, and return whether all that ran agree."""
    case, path = CASES[name], f"{folder}/{name}.csv"
    try:
        case.data().to_csv(path, index=False)
    except (OSError, subprocess.CalledProcessError):
        print(f"| {name} | data missing | | | | | | |")
        return True
    agree = True
    for peer in case.peers:
        commands = (command_for(name, side, path) for side in ("mixedsurv", peer))
        ours, theirs = run_in_turn(*commands, timeout)
        estimates, errors = ours.answer.reshape(2, -1)
        if isinstance(theirs, str):
            print(
                f"| {name} | {peer} | {ours.seconds:.3g} | {theirs} | | {ours.megabytes:.0f} | | |"
            )
            continue
        if theirs.answer is None:
            bound = np.floor(10 * timeout / ours.seconds) / 10
            print(
                f"| {name} | {peer} | {ours.seconds:.3g} | more than {timeout:g} s "
                f"| more than {bound:.1f} | {ours.megabytes:.0f} | | |",
                flush=True,
            )
            continue
        shared = slice(len(theirs.answer))
        gap = np.abs((theirs.answer - estimates[shared]) / errors[shared]).max()
        agree &= gap <= case.agreement
        print(
            f"| {name} | {peer} | {ours.seconds:.3g} | {theirs.seconds:.3g} "
            f"| {theirs.seconds / ours.seconds:.1f} | {ours.megabytes:.0f} | {theirs.megabytes:.0f} "
            f"| {gap:.2f}{'' if gap <= case.agreement else ' DISAGREES'} |",
            flush=True,
        )
    return agree


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}; by default all")
    parser.add_argument(
        "--timeout",
        type=float,
        default=TIMEOUT,
        metavar="SECONDS",
        help="stop a peer's fit after this long (default: %(default)s)",
    )
    parser.add_argument("--worker", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if not 0 < arguments.timeout < np.inf:
        parser.error("--timeout must be a positive number of seconds")
    if arguments.worker:
        return work(*arguments.cases, *arguments.worker)
    print("| fit | peer | seconds | peer seconds | ratio | MB | peer MB | gap in SE |")
    print("| --- " * 8 + "|")
    with tempfile.TemporaryDirectory() as folder:
        agreed = [compare(name, folder, arguments.timeout) for name in arguments.cases or CASES]
    return 0 if all(agreed) else 1


if __name__ == "__main__":
    sys.exit(main())
