//! File tokens. Data servers know nothing of the namespace, so a client shows them the metadata service's
//! word that a file is in its volume. A token is of no use to one whose certificate does not open that
//! volume.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use cpfs_layout::InodeNumber;
use parking_lot::Mutex;
use ring::hmac;

/// The key that signs and checks tokens. Only servers have it.
#[derive(Clone)]
pub struct TokenKey(hmac::Key);

/// The number that a token names. It is the same for both numbers that a file's copies are kept under,
/// and no other inode has that shard and counter.
fn file_of(inode: InodeNumber) -> InodeNumber {
    inode.min(inode.alternate())
}

/// The bytes that are signed.
fn message(root: InodeNumber, inode: InodeNumber) -> [[u8; 8]; 2] {
    [root.0.to_le_bytes(), file_of(inode).0.to_le_bytes()]
}

impl TokenKey {
    pub fn new(secret: &[u8]) -> Self {
        Self(hmac::Key::new(hmac::HMAC_SHA256, secret))
    }

    pub fn sign(&self, root: u64, inode: u64) -> Bytes {
        let message = message(InodeNumber(root), InodeNumber(inode));
        Bytes::copy_from_slice(hmac::sign(&self.0, message.as_flattened()).as_ref())
    }

    pub fn has_signed(&self, root: u64, inode: u64, token: &[u8]) -> bool {
        let message = message(InodeNumber(root), InodeNumber(inode));
        hmac::verify(&self.0, message.as_flattened(), token).is_ok()
    }
}

/// The tokens that a client has been given, by file. Clones share them.
#[derive(Clone, Default)]
pub struct Tokens(Arc<Mutex<BTreeMap<InodeNumber, Bytes>>>);

/// A guard that keeps a file's token among the [`Tokens`] until it is dropped. A file has one at a time.
pub struct Grant {
    tokens: Tokens,
    file: InodeNumber,
}

impl Tokens {
    pub fn keep(&self, inode: u64, token: &[u8]) -> Grant {
        let file = file_of(InodeNumber(inode));
        self.0.lock().insert(file, Bytes::copy_from_slice(token));
        Grant { tokens: self.clone(), file }
    }

    /// The token of each of these files, in order. It is empty for a file that has none.
    pub(crate) fn of(&self, inodes: impl Iterator<Item = InodeNumber>) -> Vec<Bytes> {
        let tokens = self.0.lock();
        inodes.map(|inode| tokens.get(&file_of(inode)).cloned().unwrap_or_default()).collect()
    }
}

impl Drop for Grant {
    fn drop(&mut self) {
        self.tokens.0.lock().remove(&self.file);
    }
}
