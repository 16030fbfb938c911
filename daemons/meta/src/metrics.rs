//! The metadata server's Prometheus metrics.

use std::sync::{Arc, LazyLock, Weak};

use cpfs_net::monitor::{counters, gauges, latencies};
use cpfs_proto::{ClusterStatus, GroupStatus, MetaRole, Phase, VolumeStatus};
use prometheus::core::{Collector, Desc};
use prometheus::proto::MetricFamily;
use prometheus::{Gauge, HistogramVec, IntCounterVec, IntGaugeVec, Opts};

use crate::leader::active::Active;
use crate::services::Services;

const PHASES: [Phase; 4] = [Phase::Creating, Phase::Pending, Phase::Degraded, Phase::Ready];

pub static ACTIVE: LazyLock<IntGaugeVec> =
    LazyLock::new(|| gauges("cpfs_meta_active", "1 on the active server, 0 on a standby.", &[]));
pub static COMMANDS: LazyLock<IntCounterVec> =
    LazyLock::new(|| counters("cpfs_meta_commands_total", "Commands applied to the state.", &[]));
pub static COMMITS: LazyLock<HistogramVec> =
    LazyLock::new(|| latencies("cpfs_meta_commit_seconds", "From proposing a command to applying it.", &[]));
pub static REQUESTS: LazyLock<IntCounterVec> =
    LazyLock::new(|| counters("cpfs_meta_requests_total", "Requests from clients' sessions.", &[]));
pub static DISAGREEMENTS: LazyLock<IntCounterVec> = LazyLock::new(|| {
    counters("cpfs_meta_disagreements_total", "Comparisons in which the replicas differed.", &[])
});
pub static REPLACEMENTS: LazyLock<IntCounterVec> = LazyLock::new(|| {
    counters(
        "cpfs_meta_replacements_total",
        "Times that this replica's state was replaced from the majority.",
        &[],
    )
});

pub fn start(active: &Arc<Active>) {
    ACTIVE.with_label_values::<&str>(&[]).set(0);
    // An alert on a rise needs to have seen the zero.
    DISAGREEMENTS.with_label_values::<&str>(&[]).inc_by(0);
    REPLACEMENTS.with_label_values::<&str>(&[]).inc_by(0);
    // Only a simulation starts a second server in one process, and nothing scrapes that.
    prometheus::register(Box::new(Overview(Arc::downgrade(active)))).ok();
}

/// What `cpfs status` and `cpfs volume list` show. It is read at each scrape, so that nothing lingers
/// of a deleted volume, or on a server that is no longer active.
struct Overview(Weak<Active>);

impl Collector for Overview {
    fn desc(&self) -> Vec<&Desc> {
        Vec::new()
    }

    fn collect(&self) -> Vec<MetricFamily> {
        let mut page = Page::default();
        if let Some(services) = self.0.upgrade().filter(|active| active.store.shard == 0).map(Services)
            && let Some(status) = services.overview().ok().filter(has_majority)
        {
            page.cluster(&status);
            status.groups.iter().for_each(|group| page.group(group));
            services.volumes().iter().flatten().for_each(|volume| page.volume(volume));
        }
        page.0
    }
}

/// A server that is cut off goes on believing that it is active.
fn has_majority(status: &ClusterStatus) -> bool {
    let own = || status.meta.iter().filter(|server| server.shard == 0);
    2 * own().filter(|server| server.role() != MetaRole::Down).count() > own().count()
}

/// The registry merges the families that share a name.
#[derive(Default)]
struct Page(Vec<MetricFamily>);

impl Page {
    fn cluster(&mut self, status: &ClusterStatus) {
        self.phase("cpfs_cluster_phase", &[], status.phase());
        self.add("cpfs_feature_level", "The cluster's feature level.", &[], status.feature_level.into());
        for server in &status.meta {
            let labels = [("server", &*server.name)];
            let up = server.role() != MetaRole::Down;
            self.add("cpfs_cluster_meta_server_up", "1 if it is active or a standby.", &labels, up.into());
        }
        self.add("cpfs_files_behind", "Files that lack a current copy.", &[], status.files_behind);
        self.add("cpfs_files_moving", "Files on their way to other groups.", &[], status.files_moving);
        let scrub = status.scrub.unwrap_or_default();
        let finished = scrub.finished.try_into().unwrap_or(0);
        self.add(
            "cpfs_scrub_finished_timestamp_seconds",
            "Of the last scheduled scrub, or 0.",
            &[],
            finished,
        );
        self.add("cpfs_scrub_problems", "Files that it left damaged or unchecked.", &[], scrub.problems);
    }

    fn group(&mut self, group: &GroupStatus) {
        let name = if group.name.is_empty() { group.id.to_string() } else { group.name.clone() };
        let labels = [("group", &*name)];
        self.phase("cpfs_group_phase", &labels, group.phase());
        self.add("cpfs_group_used_bytes", "Taken on its disks, with parity.", &labels, group.used_bytes);
        self.add("cpfs_group_free_bytes", "Room for file data.", &labels, group.free_bytes);
        for server in &group.servers {
            let labels = [("group", &*name), ("server", &*server.name)];
            let left = server.rebuild.map_or(0, |rebuild| rebuild.left_bytes);
            self.add("cpfs_group_server_up", "1 if it is heard from.", &labels, server.up.into());
            self.add("cpfs_group_server_stale", "1 if it has missed writes.", &labels, server.stale.into());
            self.add("cpfs_group_rebuild_left_bytes", "What it has yet to rebuild.", &labels, left);
        }
    }

    fn volume(&mut self, volume: &VolumeStatus) {
        let labels = [("volume", &*volume.name)];
        self.add("cpfs_volume_used_bytes", "What counts against its quota.", &labels, volume.used_bytes);
        self.add("cpfs_volume_quota_bytes", "Its quota, or 0 for none.", &labels, volume.quota_bytes);
        self.add("cpfs_volume_inodes", "Its files and directories.", &labels, volume.inodes);
    }

    fn phase(&mut self, name: &str, labels: &[(&str, &str)], current: Phase) {
        for phase in PHASES {
            let word = phase.to_string();
            let labels = [labels, &[("phase", &word)]].concat();
            self.add(name, "1 for the current phase, 0 for the others.", &labels, (phase == current).into());
        }
    }

    fn add(&mut self, name: &str, help: &str, labels: &[(&str, &str)], value: u64) {
        let options =
            labels.iter().fold(Opts::new(name, help), |it, (key, text)| it.const_label(*key, *text));
        let gauge = Gauge::with_opts(options).expect("metric names are well formed");
        gauge.set(value as f64);
        self.0.extend(gauge.collect());
    }
}
