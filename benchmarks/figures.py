"""What the benchmarks have in common."""

import statistics
import time


def table(headings, rows):
    """Print Markdown, as docs/performance.md has it."""
    for row in (headings, ["---"] * len(headings), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()


def in_turns(rounds, **measures):
    """The median of each measure. They take turns, so that a change in the machine hits all alike."""
    results = {name: [] for name in measures}
    for _ in range(rounds):
        for name, measure in measures.items():
            results[name].append(measure())
    return {name: statistics.median(values) for name, values in results.items()}


def seconds_for(work, times=1):
    start = time.perf_counter()
    for _ in range(times):
        work()
    return (time.perf_counter() - start) / times


def verdict(ratio, *, least=None, most=None):
    """The ratio, the aim, and whether it is met."""
    met = ratio >= least if least is not None else ratio <= most
    return f"{ratio:.2f}", f"≥ {least}" if least is not None else f"≤ {most}", "met" if met else "**missed**"
