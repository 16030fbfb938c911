//! The server's lease, and the channels by which the heartbeat and the driver keep each other informed.
//!
//! The two are on different threads. The heartbeat passes on each lease, and the driver passes back the server's
//! condition, for the next heartbeat to carry.

use std::sync::Arc;

use cpfs_proto::{HeartbeatReply, Roster, ServerCondition};
use tokio::sync::futures::Notified;
use tokio::sync::{Notify, watch};
use tokio::time::Instant;

use super::access::Volumes;
use crate::server::Refused;

/// The metadata service's last answer to a heartbeat, which lets the server serve for a time.
#[derive(Clone)]
pub struct Lease {
    pub reply: HeartbeatReply,
    /// When it lapses. This counts from when the heartbeat was sent.
    pub until: Instant,
    /// The feature level that the server may use: the cluster's, once the directory has been raised to it.
    pub level: u32,
    pub volumes: Option<Arc<Volumes>>,
}

impl Lease {
    /// The epoch at which the server may serve. There is none if the lease has lapsed, or has no roster.
    pub fn live_epoch(&self) -> Option<u64> {
        if self.until > Instant::now() { self.reply.roster.as_ref().map(|roster| roster.epoch) } else { None }
    }
}

/// Refuses a request at `epoch` unless the server has a live lease at that epoch.
///
/// A lease counts only once the epoch that came with it has been `adopted`.
pub fn check_epoch(lease: Option<&Lease>, adopted: Option<u64>, epoch: u64) -> Result<(), Refused> {
    let leased = lease.and_then(Lease::live_epoch);
    let serving = if leased == adopted { leased } else { None };
    match serving {
        None => {
            tracing::debug!(?leased, ?adopted, "there is no live lease at the adopted epoch");
            Err(Refused::Later("it has no lease from the metadata service".to_owned()))
        }
        Some(own) if own != epoch => Err(Refused::Later(format!("it is at epoch {own}, not {epoch}"))),
        Some(_) => Ok(()),
    }
}

/// Makes both ends of the channels, with no lease yet.
pub fn channels(condition: ServerCondition) -> (HeartbeatChannels, DriverChannels) {
    let (condition_sender, condition_receiver) = watch::channel(condition);
    let (lease_sender, lease_receiver) = watch::channel(None);
    let hurry = Arc::new(Notify::new());
    let driver = DriverChannels { lease: lease_receiver, condition: condition_sender, hurry: hurry.clone() };
    (HeartbeatChannels { condition: condition_receiver, lease: lease_sender, hurry }, driver)
}

/// The heartbeat's end of the channels.
pub struct HeartbeatChannels {
    condition: watch::Receiver<ServerCondition>,
    lease: watch::Sender<Option<Lease>>,
    hurry: Arc<Notify>,
}

impl HeartbeatChannels {
    pub fn condition(&self) -> ServerCondition {
        self.condition.borrow().clone()
    }

    /// The last lease, which may have lapsed.
    pub fn lease(&self) -> watch::Ref<'_, Option<Lease>> {
        self.lease.borrow()
    }

    pub fn publish(&self, lease: Lease) {
        let epoch = lease.live_epoch();
        let lease_ms = lease.reply.lease_ms;
        let previous = self.lease.send_replace(Some(lease)).and_then(|previous| previous.live_epoch());
        if epoch.is_some() && epoch == previous {
            tracing::trace!(?epoch, lease_ms, "the lease is renewed");
        } else {
            tracing::debug!(?epoch, ?previous, lease_ms, "the metadata service's answer is not a renewal");
        }
    }

    /// Completes when the driver wants the next heartbeat at once.
    pub fn hurried(&self) -> Notified<'_> {
        self.hurry.notified()
    }
}

/// The driver's end of the channels.
pub struct DriverChannels {
    lease: watch::Receiver<Option<Lease>>,
    condition: watch::Sender<ServerCondition>,
    hurry: Arc<Notify>,
}

impl DriverChannels {
    /// The last lease, which may have lapsed.
    pub fn lease(&self) -> watch::Ref<'_, Option<Lease>> {
        self.lease.borrow()
    }

    /// Completes when there is a new lease, or with an error if the heartbeat has ended.
    pub async fn lease_changed(&mut self) -> Result<(), watch::error::RecvError> {
        self.lease.changed().await
    }

    /// Waits for a lease that has a roster, and so for this disk to have a slot.
    pub async fn await_roster(&mut self) -> Roster {
        loop {
            if let Some(roster) = self.lease().as_ref().and_then(|lease| lease.reply.roster.clone()) {
                return roster;
            }
            if self.lease.changed().await.is_err() {
                std::future::pending().await
            }
        }
    }

    /// Another view of the lease, for a task to keep.
    pub fn follow_lease(&self) -> watch::Receiver<Option<Lease>> {
        self.lease.clone()
    }

    /// Sets what heartbeats say of the server. A change in whether it has caught up, or in its problem, is sent at once.
    pub fn report(&self, condition: ServerCondition) {
        let has_caught_up = condition.has_caught_up;
        let problem = condition.problem.clone();
        let last = self.condition.send_replace(condition);
        if last.has_caught_up != has_caught_up || last.problem != problem {
            tracing::debug!(has_caught_up, problem, "telling the metadata service at once");
            self.hurry_heartbeat();
        }
    }

    /// Asks for the next heartbeat at once.
    pub fn hurry_heartbeat(&self) {
        self.hurry.notify_one();
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn lease(epoch: Option<u64>, seconds: u64) -> Option<Lease> {
        let roster = epoch.map(|epoch| Roster { epoch, ..Roster::default() });
        let reply = HeartbeatReply { roster, ..HeartbeatReply::default() };
        Some(Lease { reply, until: Instant::now() + Duration::from_secs(seconds), level: 1, volumes: None })
    }

    #[test]
    fn a_request_needs_a_live_lease_at_its_own_epoch() {
        let no_lease = Some("it has no lease from the metadata service");
        // The case, the lease, the adopted epoch, the request's epoch, and the refusal.
        let cases = [
            ("all agree", lease(Some(2), 3600), Some(2), 2, None),
            ("unregistered", None, None, 0, no_lease),
            ("lapsed", lease(Some(2), 0), Some(2), 2, no_lease),
            ("not in the roster", lease(None, 3600), Some(2), 2, no_lease),
            ("not yet adopted", lease(Some(3), 3600), Some(2), 3, no_lease),
            ("superseded", lease(Some(3), 3600), Some(2), 2, no_lease),
            ("the caller is behind", lease(Some(2), 3600), Some(2), 1, Some("it is at epoch 2, not 1")),
            ("the caller is ahead", lease(Some(2), 3600), Some(2), 3, Some("it is at epoch 2, not 3")),
        ];
        for (case, lease, adopted, epoch, expected) in cases {
            let refusal =
                check_epoch(lease.as_ref(), adopted, epoch).err().map(|refused| refused.to_string());
            assert_eq!(refusal.as_deref(), expected, "{case}");
        }
    }
}
