//! The Prometheus metrics that a replica records whether it leads or not.

use std::sync::LazyLock;

use cpfs_net::runtime::monitor::counters;
use prometheus::IntCounterVec;

static REPLACEMENTS: LazyLock<IntCounterVec> = LazyLock::new(|| {
    counters(
        "cpfs_meta_replacements_total",
        "Times that this replica's state was replaced from the majority.",
        &[],
    )
});

/// Registers the metrics when the server starts, since an alert on a rise needs to have seen the zero.
pub fn start() {
    REPLACEMENTS.with_label_values::<&str>(&[]).inc_by(0);
}

pub(super) fn count_replacement() {
    REPLACEMENTS.with_label_values::<&str>(&[]).inc();
}
