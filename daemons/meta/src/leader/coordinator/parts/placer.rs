//! Choosing the groups of a new file.
//!
//! Whatever is random is *drawn* here, by the leader, and travels in the command.

use std::time::{Duration, Instant};

use cpfs_layout::placement::{Candidates, Codes, Draw, NoPlace, Policy};
use cpfs_layout::{GroupId, InodeNumber, VolumeNumber};
use cpfs_proto::{Create, DirectoryRecord, Drawn, ErasureCode, Placement, PoolBallot, Settlement};
use rand::rngs::StdRng;

use super::registry::Registry;
use crate::replicated::placement::DirectoryPlacement;
use crate::replicated::state::Result;
use crate::replicated::store::Store;

const WARNING_INTERVAL: Duration = Duration::from_secs(10);

/// The answer to where a new file goes.
pub enum Placed {
    Drawn(Drawn),
    /// It has no place, and its create will fail with ENOSPC.
    Nowhere,
    /// Groups that seem full or down may only not have found this leader yet.
    Unknown,
}

/// What a draw reads, and the random numbers that it uses up.
pub struct DrawContext<'a> {
    pub store: &'a Store,
    pub registry: &'a Registry,
    pub random: &'a mut StdRng,
    pub now: Instant,
    pub volume: VolumeNumber,
}

/// A directory's rules, and what they gave for one name.
struct Attempt {
    placement: DirectoryPlacement,
    draw: std::result::Result<Draw, NoPlace>,
}

impl DrawContext<'_> {
    fn draw(&mut self, directory: InodeNumber, name: &[u8]) -> Result<Attempt> {
        let rows = self.store.rows.read();
        let site = self.registry.site(self.now);
        let settings = self.registry.hash_settings();
        let placement = settings.placement_of(&rows, &site, &rows.inode_in(self.volume, directory)?)?;
        let stem = if placement.rules.ranges.is_some() { settings.patterns.stem(name) } else { name };
        let draw = settings.codes.draw(&placement.rules, &site.within(&placement.pools), stem, self.random);
        Ok(Attempt { placement, draw })
    }

    /// Whether a file in the directory can be placed before it has a name. A policy that gives each file one right
    /// place would not hear of a name that is given later.
    pub fn can_place_unnamed(mut self, directory: InodeNumber) -> Result<bool> {
        Ok(self.draw(directory, b"")?.placement.rules.policy == Policy::FreeSpace)
    }

    /// How the directory places its files, for a client.
    pub fn describe(mut self, directory: InodeNumber) -> Result<Placement> {
        let Attempt { placement, draw } = self.draw(directory, b"")?;
        Ok(Placement {
            policy: placement.rules.policy.to_string(),
            ranges: placement.rules.ranges.as_ref().map(ToString::to_string).unwrap_or_default(),
            is_hand_set: placement.is_hand_set,
            is_settled: placement.is_settled(),
            problem: draw.err().map(|reason| reason.to_string()).unwrap_or_default(),
        })
    }
}

/// The placer of new files. It logs why a file has no place, since ENOSPC cannot carry the reason.
#[derive(Default)]
pub struct Placer {
    last_warned: Option<Instant>,
}

impl Placer {
    pub fn place(&mut self, mut context: DrawContext, create: &Create) -> Result<Placed> {
        let now = context.now;
        if context.registry.is_awaiting_groups(now) {
            return Ok(Placed::Unknown);
        }
        let Attempt { placement, draw } = context.draw(create.directory(), &create.name)?;
        match draw {
            Ok(draw) => Ok(Placed::Drawn(drawn(&placement, draw, &context.registry.hash_settings().codes))),
            Err(NoPlace::NoRoom) if context.registry.has_unheard_group(&placement.pools, now) => {
                Ok(Placed::Unknown)
            }
            Err(reason) => {
                if self.last_warned.is_none_or(|last| last + WARNING_INTERVAL < now) {
                    tracing::warn!(directory = %placement.rules.directory, "cannot place a new file: {reason}");
                    self.last_warned = Some(now);
                }
                Ok(Placed::Nowhere)
            }
        }
    }
}

/// A draw as a command carries it. A `PoolBallot` is one pool's candidates.
fn drawn(placement: &DirectoryPlacement, draw: Draw, codes: &Codes) -> Drawn {
    let settlement =
        if draw.is_ideal && placement.is_fixed() { Settlement::Settled } else { Settlement::Unsettled };
    let directory = match &placement.record {
        // Its ranges need not travel with every file.
        Some(DirectoryRecord { ranges: Some(_), .. }) => DirectoryRecord {
            commit_hash: placement.commit_hash,
            settlement: settlement.into(),
            ranges: None,
        },
        _ => placement.record_as(settlement),
    };
    let numbers = |groups: &[GroupId]| groups.iter().map(|group| group.0).collect();
    let encode = |candidates: Candidates| PoolBallot {
        groups: numbers(&candidates.groups),
        key: candidates.key.into(),
        copies: candidates.copies as u32,
        width: candidates.width as u32,
    };
    let groups = draw.groups.iter().chain(draw.ballots.iter().flat_map(|candidates| &candidates.groups));
    let codes = groups.filter_map(|group| Some((group.0, ErasureCode::of(codes.of(*group))?))).collect();
    let ballots = draw.ballots.into_iter().map(encode).collect();
    Drawn { groups: numbers(&draw.groups), ballots, directory: Some(directory), codes }
}
