//! Rebalances and drains, asked for at any moment.

use std::cell::Cell;
use std::time::Duration;

use cpfs_net::admin::Admin;
use cpfs_proto::{ClusterStatus, RebalanceRequest, RebalanceStatus};
use tokio::sync::{Mutex, MutexGuard};
use tokio::time::{Instant, sleep};

use crate::chance::{below, one_in, pause};
use crate::cluster::{Cluster, HEALING_TIME, Shape};

/// The simulated administrator, who changes the cluster while it works.
pub struct Administrator {
    admin: Admin,
    groups: usize,
    shape: Shape,
    turn: Mutex<()>,
    requests: Cell<u64>,
}

impl Administrator {
    pub fn of(cluster: &Cluster) -> Self {
        let Cluster { admin, groups, shape, .. } = cluster;
        Self {
            admin: admin.clone(),
            groups: *groups,
            shape: *shape,
            turn: Mutex::new(()),
            requests: Cell::new(0),
        }
    }

    /// It never returns.
    pub async fn meddle(&self) {
        if self.shape == Shape::Still {
            std::future::pending().await
        }
        loop {
            pause(200..5000).await;
            let _turn = self.turn.lock().await;
            if one_in(2) {
                self.drain(Some(below(self.groups)).filter(|_| !one_in(3))).await;
            } else {
                self.begin_rebalance().await;
            }
        }
    }

    /// With no fault at work, waits until nothing is moving or behind. None begins while the guard lasts.
    pub async fn calm(&self) -> MutexGuard<'_, ()> {
        let turn = self.turn.lock().await;
        self.drain(None).await;
        self.admin.stop_rebalance().await.expect("a stop");
        sleep(Duration::from_secs(1)).await;
        self.wait_for(|status| {
            status.files_behind + status.files_moving == 0
                && status.groups.iter().all(|group| !group.has_discards)
        })
        .await;
        turn
    }

    /// With nothing else at work, one rebalance puts every file in its place.
    pub async fn check_rebalance(&self) {
        for is_second in [false, true] {
            self.begin_rebalance().await;
            let status = self
                .wait_for(|status| !status.rebalance.as_ref().is_some_and(RebalanceStatus::is_running))
                .await;
            let last = status.rebalance.unwrap_or_default();
            assert!(
                last.left_files == 0 && status.files_behind + status.files_moving == 0,
                "a rebalance left files: {last:?}"
            );
            assert!(!is_second || last.moved_files == 0, "a second rebalance had work to do: {last:?}");
        }
    }

    async fn drain(&self, drained: Option<usize>) {
        tracing::info!(?drained, "ADMINISTRATOR: drain");
        for group in (0..self.groups).filter(|group| Some(*group) != drained).chain(drained) {
            self.admin.set_retiring(group as u32, Some(group) == drained).await.expect("a retirement");
        }
    }

    async fn begin_rebalance(&self) {
        tracing::info!("ADMINISTRATOR: rebalance");
        let name = self.requests.replace(self.requests.get() + 1).to_string();
        self.admin.rebalance(RebalanceRequest { name, fix_layout_only: false }).await.expect("a rebalance");
    }

    async fn wait_for(&self, holds: impl Fn(&ClusterStatus) -> bool) -> ClusterStatus {
        let deadline = Instant::now() + HEALING_TIME;
        loop {
            let status = self.admin.status().await.expect("an active metadata server");
            if holds(&status) {
                return status;
            }
            assert!(Instant::now() < deadline, "files do not come to rest: {status:?}");
            sleep(Duration::from_millis(300)).await;
        }
    }
}
