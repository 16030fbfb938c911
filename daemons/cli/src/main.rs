//! The `cpfs` command: servers, the mount, administration, and a cluster on one machine.
//!
//! clap shows the doc comments of the types that it derives as help, so other remarks on those use `//`.

mod allocator;
mod authority;
mod backup;
mod config;
mod daemons;
mod dev;
mod group;
mod layout;
mod maintenance;
mod output;
mod progress;
mod rebalance;
mod setting;
mod shards;
mod size;
mod status;
mod upgrade;
mod usage;
mod volume;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Result, anyhow};
use clap::{CommandFactory, Parser, Subcommand};

use crate::output::ReaderGone;

const BAD_USAGE: u8 = 2;

/// A shared POSIX filesystem for Kubernetes.
#[derive(Parser)]
#[command(version)]
struct Arguments {
    /// The file that names the cluster and holds a credential, such as a dev cluster's client.yaml
    #[arg(long, global = true, env = "CPFS_CONFIG", value_name = "FILE", display_order = 100)]
    config: Option<PathBuf>,
    #[command(subcommand)]
    command: Command,
}

// The subcommands of `cpfs`.
#[derive(Subcommand)]
enum Command {
    /// Run a whole cluster on this machine
    #[command(subcommand)]
    Dev(dev::Command),
    /// Make the CA and the credentials of a cluster that is run by hand
    #[command(subcommand)]
    Authority(authority::Command),
    /// Run a metadata server
    Meta(daemons::Meta),
    /// Run a data server
    Data(daemons::Data),
    /// Mount a volume for all users, in the foreground
    Mount(daemons::Mount),
    /// Show the cluster at a glance
    Status(status::Command),
    /// Create, resize, list and delete volumes, and issue credentials for them
    #[command(subcommand)]
    Volume(volume::Command),
    /// List, drain and remove groups of data servers, and accept the loss of disks
    #[command(subcommand)]
    Group(group::Command),
    /// Read and change the cluster's stored settings
    #[command(subcommand)]
    Config(setting::Command),
    /// Name the servers of the metadata shards after the first
    Shards(shards::Command),
    /// Show where a file or directory on a mount lives
    Layout(layout::Command),
    /// Move files to where their placement wants them
    Rebalance(rebalance::Command),
    /// Show the feature level, and raise it after an upgrade
    #[command(subcommand)]
    Upgrade(upgrade::Command),
    /// Verify all checksums and parity, and repair what is wrong
    Scrub,
    /// Check the metadata replicas, the namespace, and its agreement with the data servers
    Fsck(maintenance::Fsck),
    /// Save the metadata to a file. File contents are not in it
    Backup(backup::Backup),
    /// Make a metadata server's directory from a backup
    Restore(backup::Restore),
}

async fn dispatch(arguments: Arguments) -> Result<()> {
    let path = || config::named(arguments.config.as_deref());
    let admin = || config::admin(&config::load(path()?)?);
    match arguments.command {
        Command::Dev(command) => command.run().await,
        Command::Authority(command) => command.run(),
        Command::Meta(command) => command.run().await,
        Command::Data(command) => command.run().await,
        Command::Mount(command) => command.run(path()?).await,
        Command::Status(command) => command.run(&admin()?).await,
        Command::Volume(command) => command.run(&config::load(path()?)?).await,
        Command::Group(command) => command.run(&admin()?).await,
        Command::Config(command) => command.run(&admin()?).await,
        Command::Shards(command) => command.run(&admin()?).await,
        Command::Layout(command) => command.run(),
        Command::Rebalance(command) => command.run(&admin()?).await,
        Command::Upgrade(command) => command.run(&admin()?).await,
        Command::Scrub => maintenance::scrub(&admin()?).await,
        Command::Fsck(command) => command.run(&admin()?).await,
        Command::Backup(command) => command.run(&admin()?).await,
        Command::Restore(command) => command.run(),
    }
}

fn run(arguments: Arguments) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .map_err(|error| anyhow!("cannot start: {error}; raise the limit on open files"))?;
    let outcome = runtime.block_on(dispatch(arguments));
    // A name lookup that is still waiting for its resolver must not hold up the exit.
    runtime.shutdown_background();
    outcome
}

fn main() -> ExitCode {
    allocator::keep_buffers();
    cpfs_net::runtime::daemon::make_room_for_descriptors();
    let arguments = match Arguments::try_parse() {
        Ok(arguments) => arguments,
        Err(error) if usage::is_help(&error) => error.exit(),
        Err(error) => {
            output::complain(&usage::one_line(&error, &Arguments::command(), std::env::args_os()));
            return ExitCode::from(BAD_USAGE);
        }
    };
    match run(arguments) {
        Err(error) if !error.is::<ReaderGone>() => {
            output::complain(&error.to_string());
            ExitCode::FAILURE
        }
        _ => ExitCode::SUCCESS,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_flags_are_consistent() {
        Arguments::command().debug_assert();
    }
}
