//! Commands that run to their end.

use std::path::Path;
use std::process::{Command, Output, Stdio};

use serde_json::Value;

use super::process::Watchdog;

/// The binary under test.
pub fn program() -> String {
    std::env::var("CPFS_TEST_PROGRAM").unwrap_or_else(|_| env!("CARGO_BIN_EXE_cpfs").to_owned())
}

/// That, cut off from any cluster that the developer's shell names.
pub fn cpfs(arguments: &[&str]) -> Command {
    cpfs_of(&program(), arguments)
}

/// Likewise, with any build of `cpfs`.
pub fn cpfs_of(program: &str, arguments: &[&str]) -> Command {
    let mut command = Command::new(program);
    command.env_remove("CPFS_CONFIG").env_remove("CPFS_CREDENTIAL").args(arguments);
    command
}

/// Makes a CA in a folder, with `server.pem` for servers, and `client.yaml` for a cluster at these addresses.
pub fn make_credentials(folder: &Path, meta: &str) {
    for arguments in [
        &["create", "ca"][..],
        &["server", "ca", "server.pem"],
        &["admin", "ca", "client.yaml", "--meta", meta],
    ] {
        succeed(cpfs(&["authority"]).args(arguments).current_dir(folder));
    }
}

pub fn run(command: &mut Command) -> Output {
    let piped = command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let child = piped.spawn().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    let _watchdog = Watchdog::new(&child);
    child.wait_with_output().unwrap()
}

/// The standard output of a command that must succeed.
#[track_caller]
pub fn succeed(command: &mut Command) -> String {
    let Output { status, stdout, stderr } = run(command);
    let stdout = String::from_utf8_lossy(&stdout);
    let stderr = String::from_utf8_lossy(&stderr);
    assert!(status.success(), "{command:?}: {status}\n{stdout}{stderr}");
    stdout.into_owned()
}

/// Runs a command with `--json`.
#[track_caller]
pub fn json(command: &mut Command) -> Value {
    serde_json::from_str(&succeed(command.arg("--json"))).unwrap()
}

/// Insists that `cpfs` fails in good order: apart from its log, one line that has all of `words`.
#[track_caller]
pub fn refusal(command: &mut Command, words: &[&str]) {
    let Output { status, stdout, stderr } = run(command.env("CPFS_LOG", "off"));
    let line = String::from_utf8_lossy(&stderr);
    assert!(matches!(status.code(), Some(1 | 2)), "{command:?}: {status}\n{line}");
    assert!(
        stdout.is_empty() && line.starts_with("cpfs: ") && line.lines().count() == 1,
        "{command:?}:\n{line}"
    );
    assert!(words.iter().all(|word| line.contains(word)), "{command:?} should mention {words:?}:\n{line}");
}
