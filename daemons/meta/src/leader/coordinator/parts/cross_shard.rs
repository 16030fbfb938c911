//! The cross-shard operations that tasks are carrying out for this shard: transactions and splits.

use std::collections::{BTreeMap, BTreeSet};

use cpfs_layout::InodeNumber;
use cpfs_proto::Transaction;

use super::call::RequestId;

/// The transactions and splits that are under way.
#[derive(Default)]
pub struct CrossShardOperations {
    /// By its number, each transaction that this shard coordinates for a client who has yet to be answered.
    transactions: BTreeMap<u64, RequestId>,
    /// Invariant: each of these directories has one task that splits it, and no other directory has any.
    splits: BTreeSet<InodeNumber>,
}

impl CrossShardOperations {
    pub fn begin_transaction(&mut self, number: u64, transaction: &Transaction) {
        if let Some(session) = transaction.session() {
            self.transactions.insert(number, RequestId { session, number: transaction.request });
        }
    }

    /// The request that waits for a transaction.
    pub fn request_of(&self, transaction: u64) -> Option<RequestId> {
        self.transactions.get(&transaction).copied()
    }

    pub fn end_transaction(&mut self, number: u64) {
        self.transactions.remove(&number);
    }

    pub fn is_splitting(&self, directory: InodeNumber) -> bool {
        self.splits.contains(&directory)
    }

    pub fn begin_split(&mut self, directory: InodeNumber) {
        let is_new = self.splits.insert(directory);
        debug_assert!(is_new, "two tasks would split one directory");
    }

    /// Returns whether the directory was splitting.
    pub fn end_split(&mut self, directory: InodeNumber) -> bool {
        self.splits.remove(&directory)
    }
}
