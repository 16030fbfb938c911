//! Tests that run the real binary, with real servers and mounts.
//!
//! They are one test program because each further one would cost another link.
#![cfg(test)]

#[path = "../harness/mod.rs"]
mod harness;

mod bad_input;
mod chaos;
mod copying;
mod daemons;
mod dev;
mod differential;
mod failover;
mod formats;
mod groups;
mod handover;
mod placement;
mod posix;
mod programs;
mod recovery;
mod security;
mod shards;
mod stripes;
mod upgrade;
mod volumes;
