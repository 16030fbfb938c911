//! What the cluster's settings are until an administrator sets them.

pub const DEFAULT_REBUILD_BYTES_PER_SECOND: u64 = 100 << 20;
pub const DEFAULT_REBALANCE_BYTES_PER_SECOND: u64 = 100 << 20;
pub const DEFAULT_SPLIT_THRESHOLD: u64 = 10_000;
pub const DEFAULT_SCRUB_INTERVAL_SECONDS: u64 = 7 * 24 * 3600;
pub const DEFAULT_COMPARE_INTERVAL_SECONDS: u64 = 24 * 3600;
