//! The data server's Prometheus metrics.

use std::sync::LazyLock;

use cpfs_net::runtime::monitor;
use cpfs_proto::Refusal;
use cpfs_proto::data_request::Operation;
use prometheus::{HistogramVec, IntCounterVec, IntGaugeVec};

pub static REQUESTS: LazyLock<HistogramVec> = LazyLock::new(|| {
    monitor::latencies("cpfs_data_request_seconds", "Time to answer a request", &["operation"])
});
pub static REFUSALS: LazyLock<IntCounterVec> =
    LazyLock::new(|| monitor::counters("cpfs_data_refusals_total", "Requests refused", &["reason"]));
pub static BYTES: LazyLock<IntCounterVec> =
    LazyLock::new(|| monitor::counters("cpfs_data_payload_bytes_total", "File data moved", &["direction"]));
pub static BLOCKS: LazyLock<IntCounterVec> = LazyLock::new(|| {
    monitor::counters("cpfs_data_blocks_total", "Blocks rebuilt, repaired, or found lost", &["outcome"])
});
pub static DISKS_REBUILT: LazyLock<IntCounterVec> = LazyLock::new(|| {
    monitor::counters(
        "cpfs_data_disks_rebuilt_total",
        "Times that the server erased its damaged disk to rebuild it",
        &[],
    )
});
pub static SPACE: LazyLock<IntGaugeVec> =
    LazyLock::new(|| monitor::gauges("cpfs_data_space_bytes", "Space on this server", &["state"]));

/// Begins the counters of rare events at zero, since Prometheus sees no increase in a counter's first sample.
pub fn start() {
    for outcome in ["rebuilt", "repaired", "lost"] {
        BLOCKS.with_label_values(&[outcome]);
    }
    DISKS_REBUILT.with_label_values::<&str>(&[]);
    for refusal in [Refusal::NoSpace, Refusal::Damaged] {
        REFUSALS.with_label_values(&[refusal.as_str_name()]);
    }
}

/// The value of the `operation` label. These are released, and follow the names in the protocol.
pub fn operation_name(operation: &Operation) -> &'static str {
    match operation {
        Operation::Greeting(_) => "greeting",
        Operation::Read(_) => "read",
        Operation::WriteFresh(_) => "write_fresh",
        Operation::Patch(_) | Operation::StandIn(_) => "patch",
        Operation::Deltas(_) => "deltas",
        Operation::Sync(_) => "sync",
        Operation::Fence(_) => "fence",
        Operation::ReadSums(_) => "read_sums",
        Operation::MapStripes(_) => "map_stripes",
        Operation::DropStripes(_) => "drop_stripes",
        Operation::Remove(_) => "remove",
        Operation::Discard(_) => "discard",
        Operation::Ping(_) => "ping",
        Operation::Peek(_) => "peek",
        Operation::Reconstruct(_) => "reconstruct",
        Operation::Collect(_) => "collect",
        Operation::ListDirty(_) => "list_dirty",
        Operation::AwaitDeltas(_) => "await_deltas",
        Operation::Survey(_) => "survey",
        Operation::CheckParity(_) => "check_parity",
        Operation::Forfeit(_) => "forfeit",
        Operation::CommitsSeen(_) => "commits_seen",
        Operation::PeekMany(_) => "peek_many",
        Operation::ReconstructMany(_) => "reconstruct_many",
        Operation::CheckMany(_) => "check_many",
        Operation::KeepRedo(_) => "keep_redo",
        Operation::SettleRedo(_) => "settle_redo",
        Operation::Replay(_) => "replay",
    }
}
