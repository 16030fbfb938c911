//! A program's own credential, which is renewed by replacing the file that it came from.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock, Weak};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use parking_lot::Mutex;
use prometheus::IntGaugeVec;

use super::credential::Credential;
use crate::runtime::monitor::gauges;

/// How often the file is checked for the sake of the metrics. It is also checked for each new connection.
const REREAD_INTERVAL: Duration = Duration::from_secs(5);

static EXPIRY: LazyLock<IntGaugeVec> = LazyLock::new(|| {
    gauges("cpfs_certificate_expiry_timestamp_seconds", "When its own certificate expires.", &[])
});
static LIFETIME: LazyLock<IntGaugeVec> =
    LazyLock::new(|| gauges("cpfs_certificate_lifetime_seconds", "How long that was issued for.", &[]));

/// Reads a credential from a file, or says why it cannot.
pub type Load = fn(&Path) -> Result<Credential, String>;

/// The holder of a program's current credential. The credential's identity never changes.
pub(crate) struct Keyring {
    source: Option<Source>,
    held: Mutex<Held>,
}

/// The file that a credential comes from.
struct Source {
    path: PathBuf,
    load: Load,
}

/// The credential in use.
struct Held {
    credential: Credential,
    /// The version of the file that was last read, usable or not. `None` has the file read again.
    last_read: Option<FileVersion>,
}

/// What shows that a file has been changed or replaced.
#[derive(Clone, Copy, PartialEq, Eq)]
struct FileVersion {
    inode: u64,
    length: u64,
    modified: Option<SystemTime>,
}

impl FileVersion {
    /// `None` unless the path leads to a regular file.
    fn of(path: &Path) -> Option<Self> {
        let file = path.metadata().ok().filter(|file| file.is_file())?;
        Some(Self { inode: file.ino(), length: file.len(), modified: file.modified().ok() })
    }
}

impl Keyring {
    /// A keyring whose credential is never renewed.
    pub fn fixed(credential: Credential) -> Arc<Self> {
        Self::new(credential, None)
    }

    /// A keyring that follows a file, and reports the credential's expiry as a metric. Call it inside the
    /// runtime.
    pub fn following(credential: Credential, path: PathBuf, load: Load) -> Arc<Self> {
        let keyring = Self::new(credential, Some(Source { path, load }));
        tokio::spawn(report_expiry(Arc::downgrade(&keyring)));
        keyring
    }

    fn new(credential: Credential, source: Option<Source>) -> Arc<Self> {
        Arc::new(Self { source, held: Mutex::new(Held { credential, last_read: None }) })
    }

    /// The newest usable credential. A file that has gone, or cannot be used, leaves the last one in place.
    pub fn current(&self) -> Credential {
        let mut held = self.held.lock();
        if let Some(Source { path, load }) = &self.source
            && let Some(version) = FileVersion::of(path)
            && held.last_read != Some(version)
        {
            held.last_read = Some(version);
            match load(path) {
                Ok(new) if new.pem() == held.credential.pem() => {}
                Ok(new) if new.identity() == held.credential.identity() => {
                    tracing::info!(?path, "took up a new credential");
                    held.credential = new;
                }
                Ok(_) => tracing::warn!(?path, "the new credential has another role, and is not used"),
                Err(error) => tracing::warn!(?path, error, "the new credential cannot be used"),
            }
        }
        held.credential.clone()
    }

    /// Like `current`, but past half of the credential's lifetime it reads even an unchanged file, since the
    /// last reading may have failed for a reason that has passed.
    fn reread_if_due(&self) -> Credential {
        let mut held = self.held.lock();
        if held.credential.time_left() < held.credential.lifetime() / 2 {
            held.last_read = None;
        }
        drop(held);
        self.current()
    }
}

async fn report_expiry(keyring: Weak<Keyring>) {
    while let Some(credential) = keyring.upgrade().map(|keyring| keyring.reread_if_due()) {
        let expiry = credential.info.expires.duration_since(UNIX_EPOCH).unwrap_or_default();
        EXPIRY.with_label_values::<&str>(&[]).set(expiry.as_secs() as i64);
        LIFETIME.with_label_values::<&str>(&[]).set(credential.lifetime().as_secs() as i64);
        tokio::time::sleep(REREAD_INTERVAL).await;
    }
}
