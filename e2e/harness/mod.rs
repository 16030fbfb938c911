//! Runs real `cpfs` processes and mounts for tests, and leaves nothing behind.
//!
//! A test starts a [`Cluster`], works on its mounts with `std::fs` or other programs, and breaks
//! its servers by name. Everything here panics on failure, with what the processes logged.

mod cluster;
mod command;
mod files;
mod http;
mod lasting;
mod mount;
mod process;
mod scratch;
mod wait;

pub use cluster::Cluster;
pub use command::{cpfs, cpfs_of, json, make_credentials, program, refusal, run, succeed};
pub use files::{assert_holds, assert_same_tree, noise, snapshot, write_durably};
pub use http::http_get;
pub use lasting::Lasting;
pub use mount::{Mount, mount_type};
pub use process::{Process, is_alive};
pub use scratch::Scratch;
pub use wait::wait_until;
