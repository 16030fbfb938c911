//! What the client does as time passes.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use crate::Client;

const INTERVAL: Duration = Duration::from_millis(100);

impl Client {
    pub(crate) async fn keep_house(self: Arc<Self>) {
        let mut leased = BTreeSet::new();
        loop {
            tokio::time::sleep(INTERVAL).await;
            let mut state = self.state.lock();
            // Names and attributes expire in the kernel with the lease, but pages have no lifetime.
            let shards = state.session.links.keys().copied().filter(|shard| state.session.has_lease(*shard));
            for shard in std::mem::replace(&mut leased, shards.collect()).difference(&leased) {
                tracing::warn!(shard, "the session's lease has lapsed; calls wait until it is renewed");
                state.inodes_on(*shard).into_iter().for_each(|inode| state.doubt_data(inode));
            }
            state.evictions.prune();
            self.forget_newborn(&mut state);
            state.session.trail.mend();
            self.evict_suspects(&mut state);
            state.prune_prefetched();
            self.shed_inodes(&mut state);
            state.send_forgotten();
            self.tend_claim(&mut state);
            self.tend_leases(&mut state);
            self.return_reservation(&mut state);
        }
    }
}
