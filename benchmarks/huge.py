"""ADMM on 10,000 buses, in two processes. It takes some minutes."""

from collections.abc import Iterator

from benchmarks.harness import Figure, converged

COMMAND = ("run", "synthetic:10000", "--algorithm", "admm", "--processes", 2)


def figures() -> Iterator[Figure]:
    converged("run")  # so that the kernels are compiled
    run = converged(*COMMAND, memory=True)
    summary = run.summary
    detail = (
        f"converged in {summary['iterations']} iterations and {run.seconds:.0f} s; "
        f"{summary['messages']:,} messages, {summary['bytes'] / 1e9:.1f} GB"
    )
    yield Figure("memory at 10,000 buses, GB (PSS)", run.peak_mb / 1000, 8, detail=detail)
