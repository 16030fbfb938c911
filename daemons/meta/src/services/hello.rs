//! Reading a session's Hello, in which a client restates the inodes and locks that it holds.
//!
//! A long Hello comes in several messages. Until the last, each inode and lock in it takes a permit from its
//! volume's *budget*, which bounds the memory that one volume's clients can tie up.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use cpfs_layout::InodeNumber;
use cpfs_layout::limits::{SESSION_INODES, SESSION_LOCKS, SESSION_REQUESTS};
use cpfs_net::pki::Identity;
use cpfs_proto::client_message::Kind as FromClient;
use cpfs_proto::{ClientMessage, Hello};
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tonic::{Status, Streaming};

/// A budget is enough for the longest Hello. The requests that were under way when a session reached its limit may
/// each have added an inode.
const BUDGET: usize = SESSION_INODES + SESSION_REQUESTS + 2 * SESSION_LOCKS;

/// The budgets that are in use, by the root of the credential's volume. Administrators share the one under `None`.
#[derive(Default)]
pub struct HelloBudgets(Mutex<BTreeMap<Option<InodeNumber>, Weak<Semaphore>>>);

impl HelloBudgets {
    pub fn of(&self, identity: Identity) -> Arc<Semaphore> {
        let root = match identity {
            Identity::Client { root, .. } => InodeNumber::nonzero(root),
            _ => None,
        };
        let mut budgets = self.0.lock();
        budgets.retain(|_, budget| budget.strong_count() > 0);
        let in_use = budgets.get(&root).and_then(Weak::upgrade);
        let budget = in_use.unwrap_or_else(|| Arc::new(Semaphore::new(BUDGET)));
        budgets.insert(root, Arc::downgrade(&budget));
        budget
    }
}

/// Reads the messages of a Hello, and joins them.
pub async fn read(messages: &mut Streaming<ClientMessage>, budget: Arc<Semaphore>) -> Result<Hello, Status> {
    let too_long =
        || Status::resource_exhausted("the volume's clients are listing too many inodes or locks at once");
    let mut inodes = Vec::new();
    let mut locks = Vec::new();
    let mut permits = Vec::new();
    loop {
        let Some(ClientMessage { kind: Some(FromClient::Hello(mut hello)) }) = messages.message().await?
        else {
            return Err(Status::invalid_argument("a session's stream must begin with Hello"));
        };
        let items = hello.inodes.len() + hello.locks.len();
        inodes.append(&mut hello.inodes);
        locks.append(&mut hello.locks);
        if locks.len() > 2 * SESSION_LOCKS {
            return Err(too_long());
        }
        if !hello.goes_on {
            return Ok(Hello { inodes, locks, ..hello });
        }
        permits.push(budget.try_acquire_many(items.max(1) as u32).map_err(|_| too_long())?);
    }
}
