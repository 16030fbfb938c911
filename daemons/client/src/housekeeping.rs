//! What the client does as time passes.

use std::sync::Arc;
use std::time::Duration;

use crate::Client;

const INTERVAL: Duration = Duration::from_millis(100);

impl Client {
    pub(crate) async fn keep_house(self: Arc<Self>) {
        let mut had_lease = false;
        loop {
            tokio::time::sleep(INTERVAL).await;
            let mut state = self.state.lock();
            // Names and attributes expire in the kernel with the lease, but pages have no lifetime.
            let has_lease = state.session.has_lease();
            if std::mem::replace(&mut had_lease, has_lease) && !has_lease {
                tracing::warn!("the session's lease has lapsed; calls wait until it is renewed");
                state
                    .nodes
                    .keys()
                    .copied()
                    .collect::<Vec<_>>()
                    .into_iter()
                    .for_each(|inode| state.doubt_data(inode));
            }
            state.evictions.prune();
            self.evict_suspects(&mut state);
            state.send_forgotten();
            self.tend_leases(&mut state);
            self.return_reservation(&mut state);
        }
    }
}
