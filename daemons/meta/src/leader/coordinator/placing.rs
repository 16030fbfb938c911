//! Choosing the groups of a new file.

use std::sync::Arc;
use std::time::Duration;

use cpfs_layout::GroupId;
use cpfs_layout::limits::SPARE_FILES;
use cpfs_layout::placement::{Ballot, Draw, NoPlace, Policy, Site};
use cpfs_proto::reply::Answer;
use cpfs_proto::{Create, DirectoryRecord, Drawn, Placement, PoolBallot, Settlement};
use prost::Message;

use super::requests::Next;
use super::{Call, Coordinator, Limit};
use crate::replicated::placement::{Directive, Scheme};
use crate::replicated::state::Result;

const COMPLAINT_INTERVAL: Duration = Duration::from_secs(10);
/// Each spare inherits its directory's default ACL, which can be large.
const SPARES_PARENT_BYTES: usize = 2048;

pub(super) enum Place {
    Drawn(Drawn),
    None,
    /// Groups that seem full or down may only not have found this leader yet.
    Unknown,
}

impl Coordinator {
    /// `None` until the filesystem serves, and the groups' condition can be told.
    pub fn site(&self) -> Option<(Site, Arc<Scheme>)> {
        let is_known = self.serving && !self.registry.is_settling(self.now);
        is_known.then(|| (self.registry.site(self.now), self.registry.scheme.clone()))
    }

    pub(super) fn place(&mut self, call: &Call, create: &Create) -> Result<Place> {
        if self.registry.is_settling(self.now) {
            return Ok(Place::Unknown);
        }
        let (directive, draw) = self.draw(call, create.directory, &create.name)?;
        let draw = match draw {
            Ok(draw) => draw,
            Err(NoPlace::NoRoom) if self.registry.has_unheard_group(&directive.pools, self.now) => {
                return Ok(Place::Unknown);
            }
            Err(reason) => {
                // ENOSPC cannot carry the reason.
                if self.complained.is_none_or(|last| last + COMPLAINT_INTERVAL < self.now) {
                    tracing::warn!(directory = %directive.rules.directory, "cannot place a new file: {reason}");
                    self.complained = Some(self.now);
                }
                return Ok(Place::None);
            }
        };
        let settlement =
            if draw.is_ideal && directive.is_fixed() { Settlement::Settled } else { Settlement::Unsettled };
        let directory = match &directive.record {
            // Its ranges need not travel with every file.
            Some(DirectoryRecord { ranges: Some(_), .. }) => DirectoryRecord {
                commit_hash: directive.commit_hash,
                settlement: settlement.into(),
                ranges: None,
            },
            _ => directive.record_as(settlement),
        };
        let numbers = |groups: &[GroupId]| groups.iter().map(|group| group.0).collect();
        let ballot = |it: Ballot| PoolBallot {
            groups: numbers(&it.groups),
            key: it.key.into(),
            copies: it.copies as u32,
            width: it.width as u32,
        };
        let ballots = draw.ballots.into_iter().map(ballot).collect();
        Ok(Place::Drawn(Drawn { groups: numbers(&draw.groups), ballots, directory: Some(directory) }))
    }

    /// A policy that gives each file one right place would not hear of a name that is given later.
    pub(super) fn place_spares(&mut self, call: &Call, create: &Create) -> Result<Vec<Drawn>> {
        let count = create.spares.min(SPARE_FILES);
        let mut spares = Vec::new();
        let room = Limit::INODES.of(&self.registry.record).saturating_sub(self.caches.held.of(call.session));
        let can_have = count > 0
            && create.write
            && !create.anonymous
            && room > 2 * SPARE_FILES as usize
            && self.sessions.get(&call.session).is_some_and(|it| !it.in_progress.contains(&it.asked_spares))
            && self.store.rows.read().inode_in(call.volume, create.directory)?.encoded_len()
                <= SPARES_PARENT_BYTES
            && self.draw(call, create.directory, b"")?.0.rules.policy == Policy::FreeSpace;
        if can_have && self.ask_claim(call, create.directory) {
            self.sessions.entry(call.session).and_modify(|session| session.asked_spares = call.request.id);
            while spares.len() < count as usize
                && let Place::Drawn(place) = self.place(call, create)?
            {
                spares.push(place);
            }
        }
        Ok(spares)
    }

    pub(super) fn describe_placement(&mut self, call: &Call, directory: u64) -> Result<Next> {
        if self.registry.is_settling(self.now) {
            return Ok(Next::Park);
        }
        let (directive, draw) = self.draw(call, directory, b"")?;
        Ok(Next::answer(Answer::Placement(Placement {
            policy: directive.rules.policy.to_string(),
            ranges: directive.rules.ranges.as_ref().map(ToString::to_string).unwrap_or_default(),
            is_hand_set: directive.is_hand_set,
            is_settled: directive.is_settled(),
            problem: draw.err().map(|reason| reason.to_string()).unwrap_or_default(),
        })))
    }

    fn draw(
        &mut self,
        call: &Call,
        directory: u64,
        name: &[u8],
    ) -> Result<(Directive, std::result::Result<Draw, NoPlace>)> {
        let rows = self.store.rows.read();
        let site = self.registry.site(self.now);
        let scheme = &self.registry.scheme;
        let directive = scheme.directive(&rows, &site, &rows.inode_in(call.volume, directory)?)?;
        let stem = if directive.rules.ranges.is_some() { scheme.patterns.stem(name) } else { name };
        let draw = directive.rules.draw(&site.within(&directive.pools), stem, &mut self.random);
        Ok((directive, draw))
    }
}
