//! Finding an outside program, and running it.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::thread;

/// A program from PATH.
#[track_caller]
pub fn tool(name: &str) -> Command {
    tool_in(env::split_paths(&env::var_os("PATH").unwrap()), name)
}

/// A program that `scripts/ensure-test-tools` has built from crates.io.
#[track_caller]
pub fn built_tool(name: &str) -> Command {
    let chosen = env::var_os("XDG_CACHE_HOME").filter(|path| !path.is_empty());
    let cache = chosen.map_or_else(|| env::home_dir().unwrap().join(".cache"), PathBuf::from);
    tool_in([cache.join("cpfs/crates/bin")], name)
}

/// The environment is bare, so that a `GIT_DIR` or a `PGHOST` cannot turn a test on real data.
#[track_caller]
pub fn tool_in(folders: impl IntoIterator<Item = PathBuf>, name: &str) -> Command {
    let Some(program) = folders.into_iter().map(|folder| folder.join(name)).find(|path| path.is_file())
    else {
        panic!("{name} is missing: run scripts/ensure-test-tools")
    };
    let mut command = Command::new(program);
    command.env_clear().env("PATH", env::var_os("PATH").unwrap()).env("LC_ALL", "C");
    command
}

#[track_caller]
pub fn require_root(why: &str) {
    assert!(rustix::process::geteuid().is_root(), "this test must run as root, to {why}");
}

/// Works on two mounts at once. `work` is told which of the two it has.
pub fn on_both(mounts: [&Path; 2], work: impl Fn(usize, &Path) + Sync) {
    thread::scope(|scope| {
        scope.spawn(|| work(1, mounts[1]));
        work(0, mounts[0]);
    });
}
