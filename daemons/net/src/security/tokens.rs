//! File tokens. Data servers know nothing of the namespace, so a client shows them the metadata service's word
//! that a file is in its volume. A token is of no use to one whose certificate does not open that volume.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use cpfs_layout::InodeNumber;
use parking_lot::Mutex;
use ring::hmac;

/// Only servers have it.
#[derive(Clone)]
pub struct TokenKey(hmac::Key);

/// The same for both numbers that a file's copies are kept under. No other inode has that shard and counter.
fn file_of(inode: u64) -> u64 {
    inode.min(InodeNumber(inode).alternate().0)
}

fn message(root: u64, inode: u64) -> [[u8; 8]; 2] {
    [root, file_of(inode)].map(u64::to_le_bytes)
}

impl TokenKey {
    pub fn new(secret: &[u8]) -> Self {
        Self(hmac::Key::new(hmac::HMAC_SHA256, secret))
    }

    pub fn sign(&self, root: u64, inode: u64) -> Bytes {
        Bytes::copy_from_slice(hmac::sign(&self.0, message(root, inode).as_flattened()).as_ref())
    }

    pub fn has_signed(&self, root: u64, inode: u64, token: &[u8]) -> bool {
        hmac::verify(&self.0, message(root, inode).as_flattened(), token).is_ok()
    }
}

/// Those that a client has been given.
#[derive(Clone, Default)]
pub struct Tokens(Arc<Mutex<BTreeMap<u64, Bytes>>>);

/// Keeps a token among them. A file has one at a time.
pub struct Grant(Tokens, u64);

impl Tokens {
    pub fn keep(&self, inode: u64, token: &[u8]) -> Grant {
        self.0.lock().insert(file_of(inode), Bytes::copy_from_slice(token));
        Grant(self.clone(), file_of(inode))
    }

    pub(crate) fn of(&self, inodes: &[u64]) -> Vec<Bytes> {
        let tokens = self.0.lock();
        inodes.iter().map(|inode| tokens.get(&file_of(*inode)).cloned().unwrap_or_default()).collect()
    }
}

impl Drop for Grant {
    fn drop(&mut self) {
        self.0.0.lock().remove(&self.1);
    }
}
