//! The metrics of leading, and of the commands that a replica proposes and applies.

use std::sync::LazyLock;

use cpfs_net::runtime::monitor::{counters, gauges, latencies};
use prometheus::{HistogramVec, IntCounterVec, IntGaugeVec};

pub static ACTIVE: LazyLock<IntGaugeVec> =
    LazyLock::new(|| gauges("cpfs_meta_active", "1 on the active server, 0 on a standby.", &[]));
pub static COMMANDS: LazyLock<IntCounterVec> =
    LazyLock::new(|| counters("cpfs_meta_commands_total", "Commands applied to the state.", &[]));
pub static COMMITS: LazyLock<HistogramVec> =
    LazyLock::new(|| latencies("cpfs_meta_commit_seconds", "From proposing a command to applying it.", &[]));
