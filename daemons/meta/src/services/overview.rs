//! The cluster's, groups' and volumes' status, as Prometheus metrics. Only shard 0's active server has them.

use std::sync::{Arc, Weak};

use cpfs_proto::{ClusterStatus, GroupStatus, MetaRole, Phase, VolumeStatus};
use parking_lot::Mutex;
use prometheus::core::{Collector, Desc};
use prometheus::proto::MetricFamily;
use prometheus::{Gauge, Opts};

use crate::leader::Active;

const PHASES: [Phase; 4] = [Phase::Creating, Phase::Pending, Phase::Degraded, Phase::Ready];

/// The replica that was last opened. Only a simulation has several servers in one process, and nothing scrapes that.
static CURRENT: Mutex<Weak<Active>> = Mutex::new(Weak::new());

pub fn register(active: &Arc<Active>) {
    *CURRENT.lock() = Arc::downgrade(active);
    // It is there already if the replica has been opened before.
    prometheus::register(Box::new(Overview)).ok();
}

/// A collector of what `cpfs status` and `cpfs volume list` show. It reads that at each scrape, so that nothing
/// lingers of a deleted volume, or on a server that is no longer active.
struct Overview;

impl Collector for Overview {
    fn desc(&self) -> Vec<&Desc> {
        Vec::new()
    }

    fn collect(&self) -> Vec<MetricFamily> {
        let mut page = Page::default();
        let current = CURRENT.lock().upgrade();
        if let Some(active) = current
            && active.shard() == 0
            && let Ok(status) = active.cluster_status()
            && has_majority(&status)
        {
            page.cluster(&status);
            for group in &status.groups {
                page.group(group);
            }
            for volume in active.volume_statuses().unwrap_or_default() {
                page.volume(&volume);
            }
        }
        page.0
    }
}

/// A server that is cut off goes on believing that it is active.
fn has_majority(status: &ClusterStatus) -> bool {
    let own = || status.meta.iter().filter(|server| server.shard == 0);
    2 * own().filter(|server| server.role() != MetaRole::Down).count() > own().count()
}

/// The gauges of one scrape. The registry merges the families that share a name.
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
        let spare = group.servers_to_spare().into();
        self.add("cpfs_group_tolerates", "How many more servers it can lose now.", &labels, spare);
        let code = group.code();
        self.add("cpfs_group_data_servers", "The k of its erasure code.", &labels, code.data() as u64);
        self.add("cpfs_group_parity_servers", "The m of its erasure code.", &labels, code.parity() as u64);
        self.add("cpfs_group_used_bytes", "Taken on its disks, with parity.", &labels, group.used_bytes);
        self.add("cpfs_group_free_bytes", "Room for file data.", &labels, group.free_bytes);
        if let Some(exposure) = group.exposure() {
            let remedy = exposure.remedy();
            for (domain, servers) in &exposure.fatal {
                let labels = [("group", &*name), ("domain", domain), ("remedy", &remedy)];
                let help = "The servers in a failure domain whose loss would lose data.";
                self.add("cpfs_group_fatal_domain_servers", help, &labels, *servers as u64);
            }
        }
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
        let mut options = Opts::new(name, help);
        for (key, text) in labels {
            options = options.const_label(*key, *text);
        }
        let gauge = Gauge::with_opts(options).expect("metric names are well formed");
        gauge.set(value as f64);
        self.0.extend(gauge.collect());
    }
}
