"""Where a run's counts lie: in memory, on disk, on a cluster or on a GPU."""

from contextlib import ExitStack, closing

from petrecon.data import Counts
from petrecon.errors import InputError
from petrecon.files.scratch import HiddenFolder
from petrecon.progress import task
from petrecon.reconstruction.device.choosing import device_of
from petrecon.reconstruction.likelihood.poisson import PoissonData
from petrecon.reconstruction.likelihood.system_model import SystemModel
from petrecon.reconstruction.runtime import cluster
from petrecon.reconstruction.runtime.memory import Plan, scratch_folder
from petrecon.reconstruction.settings import Resources


class Storage:
    """Its scratch `folder` and its cluster, if the `plan` needs them, last as long as the `stack`."""

    def __init__(self, stack: ExitStack, plan: Plan, resources: Resources) -> None:
        self.plan, self._client, self.n_shares = plan, None, 1
        self.device = device_of(resources.device)
        if self.device and plan.is_remote:
            raise InputError("a cluster's workers use their cores; drop --device, or --workers and --scheduler")
        self.folder = scratch_folder(stack, plan.disk_bytes) if plan.streams or plan.is_remote else None
        if plan.is_remote:
            self._client = stack.enter_context(cluster.connected(resources.scheduler, resources.workers))
            most = plan.job.scan.layout.n_views // plan.job.n_subsets
            self.n_shares = max(min(len(cluster.wait_for_workers(self._client)), most), 1)
        self._loaded = stack.enter_context(ExitStack())

    def load(self, model: SystemModel, counts: Counts) -> PoissonData:
        """The data term of these counts, in the place of any that was loaded before."""
        self._loaded.close()
        n_subsets = self.plan.job.n_subsets
        with task("Reading the sinograms"):
            if self._client:
                remote = cluster.ClusterData(self._client, self.n_shares, model, counts, n_subsets=n_subsets)
                return self._loaded.enter_context(closing(remote))
            if self.device:
                from petrecon.reconstruction.device.counts import DeviceData

                return DeviceData(
                    self.device, model, counts, n_subsets=n_subsets, group_entries=self.plan.group_entries
                )
            folder = self._loaded.enter_context(HiddenFolder(self.folder)) if self.folder else None
            return PoissonData(model, counts, n_subsets=n_subsets, folder=folder, group_entries=self.plan.group_entries)
