//! Programs that know nothing of CPFS, run on real mounts.
//!
//! `scripts/ensure-test-tools` installs them. Each test has a long form, which `CPFS_SOAK=1` chooses.

mod dbench;
mod fio;
pub mod form;
pub mod fsx;
mod git;
pub mod parity;
mod pjdfstest;
mod postgres;
mod prometheus;
mod rsync;
mod sqlite;
mod stress_ng;
mod tool;
mod tree;
