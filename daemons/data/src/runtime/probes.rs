//! Finds the siblings that do not answer, although the metadata service may still hear from them.
//!
//! A server does not answer a ping while its disk hangs or has no room, so those count too.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use cpfs_layout::{Code, GroupId, Role};
use cpfs_net::striping::DataLinks;
use cpfs_proto::GroupRoute;
use futures::future::join_all;
use tokio::time::{Instant, sleep};
use tokio_util::task::AbortOnDropHandle;

const INTERVAL: Duration = Duration::from_millis(750);
const RETRY_INTERVAL: Duration = Duration::from_millis(200);
const PING_TIMEOUT: Duration = Duration::from_secs(1);
/// A sibling is unreachable after this many failures in a row, over at least [`SILENCE`].
///
/// It takes both, so that a server that was itself frozen blames nobody.
const FAILURES: u32 = 2;
const SILENCE: Duration = Duration::from_secs(2);

/// A task that pings each sibling until it is dropped.
pub struct Probes {
    code: Code,
    siblings: Arc<Siblings>,
    _task: AbortOnDropHandle<()>,
}

/// The connections that the pings use, and what the pings have found.
struct Siblings {
    links: DataLinks,
    is_unreachable: [AtomicBool; Role::MOST],
}

impl Probes {
    pub fn start(links: DataLinks, group: GroupId, code: Code, own: Role) -> Self {
        let siblings = Arc::new(Siblings { links, is_unreachable: Default::default() });
        let probed = siblings.clone();
        let task = tokio::spawn(async move {
            join_all(code.roles().filter(|role| *role != own).map(|role| probed.probe(group, role))).await;
        });
        Self { code, siblings, _task: AbortOnDropHandle::new(task) }
    }

    pub fn code(&self) -> Code {
        self.code
    }

    /// Takes the siblings' addresses.
    pub fn learn(&self, route: &GroupRoute) {
        self.siblings.links.learn(route);
    }

    /// The roles that do not answer, as a heartbeat lists them.
    pub fn unreachable(&self) -> Vec<u32> {
        self.code
            .roles()
            .filter(|role| self.siblings.is_unreachable[role.index()].load(Ordering::Relaxed))
            .map(u32::from)
            .collect()
    }
}

impl Siblings {
    async fn probe(&self, group: GroupId, role: Role) {
        let mut failures = 0u32;
        let mut failing_since = Instant::now();
        loop {
            if failures == 0 {
                failing_since = Instant::now();
            }
            let is_answered = self.links.ping((group, role), PING_TIMEOUT).await;
            failures = if is_answered { 0 } else { failures.saturating_add(1) };
            let is_unreachable = failures >= FAILURES && failing_since.elapsed() >= SILENCE;
            if self.is_unreachable[role.index()].swap(is_unreachable, Ordering::Relaxed) != is_unreachable {
                tracing::debug!(%role, is_unreachable, "a sibling's reachability has changed");
            }
            sleep(if failures == 0 { INTERVAL } else { RETRY_INTERVAL }).await;
        }
    }
}
