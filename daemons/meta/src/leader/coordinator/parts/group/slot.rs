//! What has been heard from the data servers that have, or want, one of a group's slots.

use std::time::{Duration, Instant};

use cpfs_proto::{HeartbeatRequest, ServerCondition};

/// How long a data server may serve after it sent a heartbeat that was answered.
pub const LEASE: Duration = Duration::from_secs(3);
/// Longer than the lease, so that a server has stopped serving before it is taken to be out.
pub const SILENCE: Duration = Duration::from_secs(4);
/// Three heartbeats. A server that says it is leaving is waited for this long too, in case the rest
/// are stopping with it.
pub const FRESH: Duration = Duration::from_millis(1500);

const _: () = assert!(LEASE.as_millis() < SILENCE.as_millis());

/// The last heartbeat of one data server.
pub struct Report {
    /// The heartbeat, without its condition.
    pub heartbeat: HeartbeatRequest,
    pub condition: ServerCondition,
    pub heard: Instant,
    /// When this process was first heard from with no long silence since.
    pub since: Instant,
}

impl Report {
    fn following(last: Option<Self>, mut heartbeat: HeartbeatRequest, now: Instant) -> Self {
        // A server that cannot hear its answers sends seldom, and would otherwise be on probation for ever.
        let since = match last {
            Some(last) if last.heartbeat.boot == heartbeat.boot && now < last.heard + SILENCE => last.since,
            _ => now,
        };
        let condition = heartbeat.condition.take().unwrap_or_default();
        Self { heartbeat, condition, heard: now, since }
    }
}

/// One role's place in a group. Its *member* is the server whose disk the roster names there.
pub struct Slot {
    member: Option<Report>,
    /// A server with an empty disk that offers to take the slot.
    replacement: Option<Report>,
    /// Until then the member may be serving, so it must not be declared out.
    leased_until: Instant,
}

impl Slot {
    pub fn new(leased_until: Instant) -> Self {
        Self { member: None, replacement: None, leased_until }
    }

    /// The member's last report, however old.
    pub fn last_report(&self) -> Option<&Report> {
        self.member.as_ref()
    }

    /// The member's report, unless it is older than `silence`, or the member is leaving or has lost its disk.
    pub fn heard_within(&self, silence: Duration, now: Instant) -> Option<&Report> {
        let report = self.member.as_ref()?;
        let is_replaced = self.replacement.as_ref().is_some_and(|empty| empty.since > report.heard);
        let is_heard = now < report.heard + silence && !report.heartbeat.is_leaving && !is_replaced;
        if is_heard { Some(report) } else { None }
    }

    /// The empty disk that is ready to take the slot of a member that is gone.
    pub fn empty_disk(&self, now: Instant) -> Option<&Report> {
        let empty = self.replacement.as_ref()?;
        let is_ready = now < empty.heard + FRESH && self.heard_within(SILENCE, now).is_none();
        if is_ready { Some(empty) } else { None }
    }

    pub fn leased_until(&self) -> Instant {
        self.leased_until
    }

    pub fn lease_until(&mut self, until: Instant) {
        self.leased_until = until;
    }

    pub fn hear_member(&mut self, heartbeat: HeartbeatRequest, now: Instant) {
        self.member = Some(Report::following(self.member.take(), heartbeat, now));
    }

    pub fn hear_replacement(&mut self, heartbeat: HeartbeatRequest, now: Instant) {
        self.replacement = Some(Report::following(self.replacement.take(), heartbeat, now));
    }

    /// The roster gives the slot to this disk.
    pub fn assign(&mut self, disk: &str) {
        self.member.take_if(|report| report.heartbeat.disk_uuid != disk);
        if let Some(report) = self.replacement.take_if(|report| report.heartbeat.disk_uuid == disk) {
            self.member = Some(report);
        }
    }
}
