//! The Prometheus metrics that a replica records whether it leads or not.

use std::sync::LazyLock;

use cpfs_net::runtime::monitor::{counters, gauges};
use prometheus::{IntCounterVec, IntGaugeVec};

use super::space::Figures;

static REPLACEMENTS: LazyLock<IntCounterVec> = LazyLock::new(|| {
    counters(
        "cpfs_meta_replacements_total",
        "Times that this replica's state was replaced from the majority.",
        &[],
    )
});

static REBUILDS: LazyLock<IntCounterVec> = LazyLock::new(|| {
    counters("cpfs_meta_rebuilds_total", "Times that this replica was erased because it was damaged.", &[])
});

static DAMAGED: LazyLock<IntGaugeVec> =
    LazyLock::new(|| gauges("cpfs_meta_damaged", "1 while it is damaged, and waits for its peers.", &[]));

static DISK_FULL: LazyLock<IntGaugeVec> =
    LazyLock::new(|| gauges("cpfs_meta_disk_full", "1 while its disk has no room for new files.", &[]));

static DISK_FREE: LazyLock<IntGaugeVec> = LazyLock::new(|| {
    gauges("cpfs_meta_disk_free_bytes", "Free bytes on its disk, apart from the reserve.", &[])
});

static DISK_SIZE: LazyLock<IntGaugeVec> =
    LazyLock::new(|| gauges("cpfs_meta_disk_size_bytes", "The size of its disk.", &[]));

/// Registers the metrics when the server starts, since an alert on a rise needs to have seen the zero.
pub fn start() {
    REPLACEMENTS.with_label_values::<&str>(&[]).inc_by(0);
    REBUILDS.with_label_values::<&str>(&[]).inc_by(0);
    set_damaged(false);
}

pub(super) fn count_replacement() {
    REPLACEMENTS.with_label_values::<&str>(&[]).inc();
}

pub(super) fn count_rebuild() {
    REBUILDS.with_label_values::<&str>(&[]).inc();
}

pub fn set_damaged(is_damaged: bool) {
    DAMAGED.with_label_values::<&str>(&[]).set(is_damaged.into());
}

pub fn record_disk(figures: &Figures, is_full: bool) {
    DISK_FULL.with_label_values::<&str>(&[]).set(is_full.into());
    DISK_FREE.with_label_values::<&str>(&[]).set(figures.free_bytes.try_into().unwrap_or(i64::MAX));
    DISK_SIZE.with_label_values::<&str>(&[]).set(figures.size_bytes.try_into().unwrap_or(i64::MAX));
}
