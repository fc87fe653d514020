"""The whole analysis from Parquet on two local Dask workers of 6 GiB each, with what each pass sends: FOLDER."""

import pickle
import sys
from pathlib import Path

import cloudpickle

from benchmarks.speed.clock import Clock


def watch(remote):
    """Collect the bytes that each pass sends to a worker, and that each shard sends back."""
    sent, back, results = [], [], remote.Cluster.results

    class Counting:
        loads = staticmethod(cloudpickle.loads)

        @staticmethod
        def dumps(recipe):
            sent.append(len(message := cloudpickle.dumps(recipe)))
            return message

    def counted(*arguments):
        for result in results(*arguments):
            back.append(len(cloudpickle.dumps(result, pickle.HIGHEST_PROTOCOL)))
            yield result

    remote.cloudpickle, remote.Cluster.results = Counting, counted
    return sent, back


def main(folder):
    clock = Clock("import")
    import resource

    import dask.dataframe as dd
    from distributed import Client

    import mzic
    from mzic import remote
    from mzic.panel.panel import data_of

    with Client(n_workers=2, threads_per_worker=1, memory_limit="6GiB", host="127.0.0.1", dashboard_address=None):
        clock.stage("read")
        tables = dd.read_parquet(folder / "visits"), folder / "calendar.csv", folder / "subjects.parquet"
        panel = mzic.Panel(*tables, outcomes=(folder / "categories.txt").read_text().split())
        clock.stage("fit")
        sent, back = watch(remote)
        print(mzic.Model.read(folder / "retail.mzic").fit(panel).summary())
        clock.stage("end")
        shards, passes = data_of(panel).remote.count, len(sent)
        print(f"note {passes} passes over {shards} shards; each sends {sum(sent) / passes / 1e3:,.0f} kB to a worker")
        print(f"note a shard sends back {sum(back) / shards / 1e6:,.1f} MB in all; at most {max(back) / 1e6:,.1f} MB")
        print(f"note the client's peak is {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GiB")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
