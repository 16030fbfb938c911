//! Runs real `cpfs` processes and mounts for tests, and leaves nothing behind.
//!
//! A test starts a [`Cluster`], works on its mounts with `std::fs` or other programs, and breaks
//! its servers by name. Everything here panics on failure, with what the processes logged.

mod caller;
mod cluster;
mod command;
mod files;
mod handover;
mod http;
mod layout;
mod mount;
mod process;
mod scratch;
mod store;
mod threads;
mod wait;

pub use caller::{Caller, Handler};
pub use cluster::Cluster;
pub use command::{cpfs, cpfs_of, json, make_credentials, program, refusal, run, succeed};
pub use files::{assert_holds, assert_same_tree, noise, snapshot, write_durably};
pub use handover::KeptMount;
pub use http::http_get;
pub use layout::{full_inode_number, layout};
pub use mount::{Mount, mount_type};
pub use process::{Process, is_alive};
pub use scratch::Scratch;
pub use store::{Location, Shape, Store};
pub use threads::{User, with_own_descriptors};
pub use wait::{give_time_to_go_wrong, wait_until};
