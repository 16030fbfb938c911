//! `kubectl cpfs`: runs the administration commands of `cpfs` in a metadata pod.
//!
//! It drives kubectl, and so reaches a cluster in every way that kubectl can.

mod arguments;
mod backup;
mod kubectl;

use std::io::{self, IsTerminal, Write};
use std::os::unix::process::CommandExt;
use std::process::ExitCode;

use anyhow::{Result, ensure};

use crate::arguments::{Action, Arguments};

const BAD_USAGE: u8 = 2;
const HELP: &str = "\
Administer a CPFS cluster on Kubernetes.

Usage: kubectl cpfs [OPTIONS] COMMAND...

Commands, each with a --help of its own:
  status     Show the cluster at a glance
  volume     Create, resize, list and delete volumes
  group      List, drain and remove groups of data servers, and accept the loss of disks
  config     Read and change the cluster's stored settings
  rebalance  Move files to where their placement wants them
  scrub      Verify all checksums and parity, and repair what is wrong
  upgrade    Show the feature level, and raise it after an upgrade
  fsck       Check the metadata replicas, the namespace, and its agreement with the data servers
  backup     Save the metadata to a file on this machine

Options:
      --cluster NAME     The CpfsCluster, if there are several
  -n, --namespace NAME   Look for it here, and not in every namespace
      --context NAME     As for kubectl
      --kubeconfig FILE  As for kubectl
  -h, --help             Print help
  -V, --version          Print the plugin's version";

fn run(Arguments { scope, action }: Arguments) -> Result<ExitCode> {
    match action {
        Action::Help => print(HELP),
        Action::Version => print(concat!("kubectl-cpfs ", env!("CARGO_PKG_VERSION"))),
        Action::Save(path) => backup::save(&scope.find()?, &path),
        Action::Stream => {
            ensure!(!io::stdout().is_terminal(), "a backup is not text; redirect it, or name a file");
            Err(kubectl::cannot_run(scope.find()?.cpfs(&["backup", "-"], false).exec()))
        }
        Action::Run { words, is_long } => {
            // Only a terminal carries Ctrl-C to the pod. It also merges the streams, and eats typing.
            let terminal = is_long
                && io::stdin().is_terminal()
                && io::stdout().is_terminal()
                && io::stderr().is_terminal();
            Err(kubectl::cannot_run(scope.find()?.cpfs(&words, terminal).exec()))
        }
    }
}

/// A reader that has had enough is no failure.
fn print(text: &str) -> Result<ExitCode> {
    match writeln!(io::stdout(), "{text}") {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(ExitCode::SUCCESS),
    }
}

fn complain(message: &str, status: ExitCode) -> ExitCode {
    let _ = writeln!(io::stderr(), "kubectl cpfs: {}", message.replace(char::is_control, " "));
    status
}

fn main() -> ExitCode {
    match Arguments::parse(std::env::args_os().skip(1)) {
        Ok(arguments) => {
            run(arguments).unwrap_or_else(|error| complain(&error.to_string(), ExitCode::FAILURE))
        }
        Err(error) => complain(&format!("{error}; see `kubectl cpfs --help`"), BAD_USAGE.into()),
    }
}
