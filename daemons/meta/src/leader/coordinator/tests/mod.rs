//! The coordinator's specification. Each test's name states a rule.
//!
//! The tests drive a real coordinator through `harness.rs`, with no network, no threads and no clock.

mod damage;
mod delegations;
mod full_disks;
mod groups;
mod harness;
mod levels;
mod locks;
mod read_ahead;
mod read_leases;
mod sessions;
mod space;
mod write_leases;
