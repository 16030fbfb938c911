//! A test's temporary directory.

use std::fs::{self, Permissions};
use std::ops::Deref;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU32, Ordering};

use tempfile::TempDir;

use super::mount;

const LOG_TAIL_LINES: usize = 25;

/// A temporary folder.
///
/// When this is dropped, whatever is mounted in it is detached, and a failed test gets the ends of its logs.
pub struct Scratch {
    root: TempDir,
    names: AtomicU32,
}

impl Scratch {
    pub fn new() -> Self {
        // The mount table has real paths, and tests that act as other users must get in.
        let root =
            TempDir::with_prefix_in("cpfs-test-", std::env::temp_dir().canonicalize().unwrap()).unwrap();
        fs::set_permissions(&root, Permissions::from_mode(0o755)).unwrap();
        Self { root, names: AtomicU32::new(0) }
    }

    /// A path in here that nothing else has been given.
    pub fn unique(&self, stem: &str) -> PathBuf {
        self.join(format!("{stem}-{}", self.names.fetch_add(1, Ordering::Relaxed)))
    }

    fn show_logs(&self) {
        let folders = [self.to_path_buf(), self.join("cluster/logs")];
        let entries = folders.iter().flat_map(fs::read_dir).flatten().flatten();
        let mut logs: Vec<_> = entries.map(|entry| entry.path()).collect();
        logs.retain(|path| path.extension().is_some_and(|extension| extension == "log"));
        logs.sort();
        for log in logs {
            let text = fs::read_to_string(&log).unwrap_or_default();
            let tail: Vec<_> =
                text.lines().skip(text.lines().count().saturating_sub(LOG_TAIL_LINES)).collect();
            eprintln!("--- {}\n{}", log.display(), tail.join("\n"));
        }
    }
}

impl Deref for Scratch {
    type Target = Path;

    fn deref(&self) -> &Path {
        self.root.path()
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        mount::abort_all_under(self);
        if std::thread::panicking() {
            self.show_logs();
        }
    }
}
