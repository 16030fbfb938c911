//! The active server's connections to the other shards.

use std::collections::BTreeMap;
use std::sync::Arc;

use cpfs_net::transport::{Host, MetaEndpoints};
use parking_lot::Mutex;
use tokio::sync::watch;

use crate::failure::Failure;

/// The endpoints of each other shard, and the signal that there is news for them.
pub struct ShardLinks {
    host: Arc<dyn Host>,
    links: Mutex<BTreeMap<u32, Link>>,
    news: watch::Sender<()>,
}

/// One shard's endpoints, with the addresses that they were made from.
struct Link {
    addresses: Vec<String>,
    endpoints: MetaEndpoints,
}

impl ShardLinks {
    pub(super) fn new(host: Arc<dyn Host>) -> Self {
        Self { host, links: Mutex::default(), news: watch::Sender::default() }
    }

    /// A shard's endpoints, which are made afresh if its addresses have changed.
    pub fn endpoints(&self, shard: u32, addresses: Vec<String>) -> Result<MetaEndpoints, Failure> {
        let mut links = self.links.lock();
        if let Some(link) = links.get(&shard)
            && link.addresses == addresses
        {
            return Ok(link.endpoints.clone());
        }
        let Ok(endpoints) = MetaEndpoints::new(&self.host, &addresses) else {
            return Err(Failure::Unavailable(format!("the servers of shard {shard} are not known")));
        };
        let endpoints = endpoints.impatient();
        links.insert(shard, Link { addresses, endpoints: endpoints.clone() });
        Ok(endpoints)
    }

    /// Wakes the tasks that tell the other shards of changes to groups, settings and volumes.
    pub(super) fn announce_news(&self) {
        self.news.send_replace(());
    }

    pub fn watch_news(&self) -> watch::Receiver<()> {
        self.news.subscribe()
    }
}
