//! `cpfs dev`: a cluster of real server processes on one machine.
//!
//! `dev up` is the parent of every server, so it can reap and stop them all. The other commands
//! ask it to act, through `control`.

mod child;
mod cluster;
mod command_line;
mod control;
mod folder;
mod plan;
mod ports;
mod up;

use std::path::PathBuf;

use anyhow::Result;
use clap::Subcommand;
use cpfs_layout::Code;

use self::control::Request;
use crate::{output, size};

// The subcommands of `cpfs dev`.
#[derive(Subcommand)]
pub enum Command {
    /// Run a cluster in the foreground, until SIGINT or SIGTERM
    Up(up::Command),
    /// Start a server of a running cluster again
    Start {
        /// The directory that `dev up` was given
        dir: PathBuf,
        /// The server's name, such as meta-0-1 or data-0-3
        server: String,
    },
    /// Add a group and its servers to a running cluster
    AddGroup {
        /// The directory that `dev up` was given
        dir: PathBuf,
        /// The pool that the group belongs to
        #[arg(long, value_name = "NAME", default_value = plan::DEFAULT_POOL)]
        pool: String,
        /// The most that each server may store
        #[arg(long, value_name = "SIZE", value_parser = size::parse)]
        capacity: Option<u64>,
        /// The group's erasure code: K data servers and M parity servers
        #[arg(long, value_name = "K+M", default_value_t = Code::DEFAULT)]
        code: Code,
    },
}

impl Command {
    pub async fn run(self) -> Result<()> {
        let (dir, request) = match self {
            Self::Up(command) => return command.run().await,
            Self::Start { dir, server } => (dir, Request::Start { server }),
            Self::AddGroup { dir, pool, capacity, code } => {
                (dir, Request::AddGroup { pool, capacity_bytes: capacity, code })
            }
        };
        output::print(&control::ask(&dir, &request).await?)
    }
}
