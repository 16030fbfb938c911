//! Acknowledging invalidations, once the kernel has dropped what they cover or has taken too long.

use std::sync::Arc;
use std::time::Duration;

use cpfs_proto::ClientMessage;
use cpfs_proto::client_message::Kind;
use futures::future::join_all;
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::time::timeout;

use crate::mount::Mount;
use crate::parts::evictions::NameEviction;
use crate::parts::sessions::Outgoing;
use crate::state::Invalidation;

/// An eviction waits for any of this client's calls that holds the directory or a page. That call may be waiting
/// for the very client that waits for this acknowledgement, so it cannot be held for long.
const TIMEOUT_WITH_REQUESTS: Duration = Duration::from_millis(10);
const TIMEOUT: Duration = Duration::from_secs(1);

/// Acknowledges one stream's invalidations, in order.
pub async fn acknowledge(
    mount: Arc<Mount>,
    mut invalidations: UnboundedReceiver<Invalidation>,
    stream: Outgoing,
) {
    while let Some(Invalidation { id, since, pages, mut names }) = invalidations.recv().await {
        let is_overdue = || {
            let has_requests = mount.state().sessions.has_requests();
            since.elapsed() >= if has_requests { TIMEOUT_WITH_REQUESTS } else { TIMEOUT }
        };
        let evictions: Vec<_> = names.iter().map(|name| name.eviction.clone()).chain(pages).collect();
        let mut done = join_all(evictions);
        while !is_overdue() && timeout(TIMEOUT_WITH_REQUESTS, &mut done).await.is_err() {}
        names.retain(NameEviction::is_under_way);
        tracing::debug!(id, waited = ?since.elapsed(), overdue_names = names.len(), "an invalidation is acknowledged");
        for name in names {
            mount.state().evictions.add_overdue(name);
        }
        stream.send(ClientMessage { kind: Some(Kind::Invalidated(id)) }).ok();
    }
}
