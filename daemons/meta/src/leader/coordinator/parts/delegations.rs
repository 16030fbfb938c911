//! Which session has the delegation of each directory.
//!
//! A delegation is *requested* from the proposal of the mutation that asks for it until that mutation's reply, and
//! *granted* from then on. Another session's use of the directory cancels a requested one, and must recall a
//! granted one. `../delegations.rs` gives the whole protocol.

use std::collections::BTreeMap;

use cpfs_layout::{InodeNumber, SessionNumber};
use tracing::debug;

use super::call::RequestId;

/// How far a delegation has come.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    /// The request of this number has asked for it.
    Requested(u64),
    Granted,
}

/// One directory's delegation.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Delegation {
    session: SessionNumber,
    stage: Stage,
}

impl Delegation {
    fn requested(request: RequestId) -> Self {
        Self { session: request.session, stage: Stage::Requested(request.number) }
    }

    fn granted(session: SessionNumber) -> Self {
        Self { session, stage: Stage::Granted }
    }
}

/// The delegations of this shard, by directory. Invariant: a session has at most one.
#[derive(Default)]
pub struct Delegations(BTreeMap<InodeNumber, Delegation>);

impl Delegations {
    /// Whether the directory's delegation is requested or granted.
    pub fn is_taken(&self, directory: InodeNumber) -> bool {
        self.0.contains_key(&directory)
    }

    /// Whether it is this session that has requested the directory's delegation, or been granted it.
    pub fn is_taken_by(&self, session: SessionNumber, directory: InodeNumber) -> bool {
        self.0.get(&directory).is_some_and(|delegation| delegation.session == session)
    }

    pub fn is_any_taken_by_another(&self, session: SessionNumber) -> bool {
        self.0.values().any(|delegation| delegation.session != session)
    }

    pub fn is_granted(&self, session: SessionNumber, directory: InodeNumber) -> bool {
        self.0.get(&directory) == Some(&Delegation::granted(session))
    }

    pub fn is_any_granted(&self, session: SessionNumber) -> bool {
        self.0.values().any(|delegation| *delegation == Delegation::granted(session))
    }

    pub fn may_request(&self, session: SessionNumber, directory: InodeNumber) -> bool {
        !self.is_taken(directory) && self.0.values().all(|delegation| delegation.session != session)
    }

    /// The caller has checked [`Self::may_request`].
    pub fn request(&mut self, request: RequestId, directory: InodeNumber) {
        debug_assert!(self.may_request(request.session, directory));
        debug!(session = %request.session, %directory, "a delegation is requested");
        self.0.insert(directory, Delegation::requested(request));
    }

    /// Notes that a session is about to use an inode. Returns the other session that has been granted its delegation.
    pub fn touch(&mut self, session: SessionNumber, inode: InodeNumber) -> Option<SessionNumber> {
        let delegation = self.0.get(&inode).filter(|delegation| delegation.session != session)?;
        if delegation.stage == Stage::Granted {
            return Some(delegation.session);
        }
        debug!(session = %delegation.session, directory = %inode, by = %session, "a requested delegation is cancelled");
        self.0.remove(&inode);
        None
    }

    /// Called as a request is answered. Returns the directory whose delegation the reply grants.
    pub fn conclude(&mut self, request: RequestId, has_succeeded: bool) -> Option<InodeNumber> {
        let requested = Delegation::requested(request);
        let (directory, _) = self.0.extract_if(.., |_, delegation| *delegation == requested).next()?;
        if !has_succeeded {
            return None;
        }
        debug_assert!(self.may_request(request.session, directory), "a session has two delegations");
        debug!(session = %request.session, %directory, "a delegation is granted");
        self.0.insert(directory, Delegation::granted(request.session));
        Some(directory)
    }

    /// Ends a granted delegation. Returns whether the session had it.
    pub fn give_back(&mut self, session: SessionNumber, directory: InodeNumber) -> bool {
        let was_granted = self.is_granted(session, directory);
        if was_granted {
            debug!(%session, %directory, "a delegation is given back");
            self.0.remove(&directory);
        }
        was_granted
    }

    /// Takes a client's word for the delegation that it has, unless another session has that one.
    pub fn restore(&mut self, session: SessionNumber, directory: Option<InodeNumber>) {
        self.0.retain(|_, delegation| delegation.session != session);
        if let Some(directory) = directory {
            debug!(%session, %directory, "a delegation is restated");
            self.0.entry(directory).or_insert(Delegation::granted(session));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DIRECTORY: InodeNumber = InodeNumber(7);
    const OWNER: SessionNumber = SessionNumber(2);
    const OTHER: SessionNumber = SessionNumber(3);
    const REQUEST: RequestId = RequestId { session: OWNER, number: 1 };

    #[test]
    fn a_requested_delegation_is_granted_if_its_request_succeeds_and_nobody_else_has_come() {
        let cases = [(OWNER, true, Some(DIRECTORY)), (OWNER, false, None), (OTHER, true, None)];
        for (toucher, has_succeeded, expected) in cases {
            let mut delegations = Delegations::default();
            delegations.request(REQUEST, DIRECTORY);
            assert_eq!(delegations.touch(toucher, DIRECTORY), None);
            assert_eq!(delegations.conclude(REQUEST, has_succeeded), expected);
            assert_eq!(delegations.is_taken(DIRECTORY), expected.is_some());
        }
    }

    #[test]
    fn a_session_has_at_most_one_delegation_and_so_has_a_directory() {
        let mut delegations = Delegations::default();
        delegations.restore(OWNER, Some(DIRECTORY));
        delegations.restore(OTHER, Some(DIRECTORY));
        assert_eq!(delegations.touch(OTHER, DIRECTORY), Some(OWNER));
        let cases =
            [(OWNER, InodeNumber(8), false), (OTHER, DIRECTORY, false), (OTHER, InodeNumber(8), true)];
        for (session, directory, expected) in cases {
            assert_eq!(delegations.may_request(session, directory), expected, "{session} for {directory}");
        }
    }
}
