//! The choice between a test's short form and its long one.

/// `make soak` sets `CPFS_SOAK`, which chooses `long`.
pub fn short_or_long<T>(short: T, long: T) -> T {
    if std::env::var_os("CPFS_SOAK").is_some() { long } else { short }
}
