//! Finds the siblings that do not answer, although the metadata service may still hear from them.
//!
//! A ping is answered by the thread that uses the disk, so a disk that hangs counts too.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use cpfs_layout::{GroupId, Role};
use cpfs_net::DataLinks;
use tokio::time::{Instant, sleep};

const INTERVAL: Duration = Duration::from_millis(750);
const RETRY_INTERVAL: Duration = Duration::from_millis(200);
const PING_TIMEOUT: Duration = Duration::from_secs(1);
/// It takes both, so that a server that was itself frozen blames nobody.
const FAILURES: u32 = 2;
const SILENCE: Duration = Duration::from_secs(2);

pub struct Probes {
    pub links: DataLinks,
    is_unreachable: [AtomicBool; Role::COUNT],
}

impl Probes {
    pub fn new(links: DataLinks) -> Self {
        Self { links, is_unreachable: Default::default() }
    }

    pub fn unreachable(&self) -> Vec<u32> {
        Role::all()
            .filter(|role| self.is_unreachable[role.index()].load(Ordering::Relaxed))
            .map(u32::from)
            .collect()
    }

    pub async fn run(&self, group: GroupId, own: Role) {
        futures::future::join_all(
            Role::all().filter(|role| *role != own).map(|role| self.probe(group, role)),
        )
        .await;
    }

    async fn probe(&self, group: GroupId, role: Role) {
        let mut failures = 0u32;
        let mut failing_since = Instant::now();
        loop {
            if failures == 0 {
                failing_since = Instant::now();
            }
            failures = if self.links.ping((group, role), PING_TIMEOUT).await {
                0
            } else {
                failures.saturating_add(1)
            };
            let is_unreachable = failures >= FAILURES && failing_since.elapsed() >= SILENCE;
            self.is_unreachable[role.index()].store(is_unreachable, Ordering::Relaxed);
            sleep(if failures == 0 { INTERVAL } else { RETRY_INTERVAL }).await;
        }
    }
}
