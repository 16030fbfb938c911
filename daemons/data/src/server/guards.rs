//! What must hold before a request is served.

use std::ops::Range;

use cpfs_layout::bands::{self, FILE_BANDS, STRIPE_BANDS};
use cpfs_layout::limits::OBJECT_BYTES;
use cpfs_layout::stripe::{Part, Rotation};
use cpfs_layout::{InodeNumber, Role};
use cpfs_proto::data_request::Operation;
use cpfs_proto::{BandRun, FileState};

use super::refusal::{Need, Refused, Served, require};
use super::{Aid, Server};
use crate::objects::BLOCK;
use crate::replication::Runs;

/// The most blocks in one request or reply.
pub(super) const REQUEST_BLOCKS: u64 = 2048;

/// The rule by which a request's lease generation is too old.
#[derive(Clone, Copy, Debug)]
pub(super) enum ShutOutBy {
    /// The file has seen a later generation. This is the rule for all but shared writers.
    AnyLaterLease,
    /// The file's fence is above it. This is the rule for shared writers, whom only an explicit fence shuts out.
    Fence,
}

impl Server {
    /// Refuses an operation that this server's place in the roster does not allow.
    pub(super) fn require_serving(&self, operation: &Operation) -> Result<(), Refused> {
        let is_for_a_loss = matches!(
            operation,
            Operation::Collect(_)
                | Operation::ListDirty(_)
                | Operation::AwaitDeltas(_)
                | Operation::Deltas(_)
                | Operation::Fence(_)
                | Operation::Forfeit(_)
                | Operation::Survey(_)
        );
        let replication = self.replication();
        // Its siblings say what it missed only once they are even, and they wait for it in that.
        let is_for_evening_up = replication.has_several_parities()
            && matches!(operation, Operation::AwaitDeltas(_) | Operation::Deltas(_));
        let reason = if self.presence().absent.contains(self.role) {
            "it has been declared out"
        } else if replication.must_fetch_dirty_ranges() && !is_for_evening_up {
            "it is finding out what it missed"
        } else if !replication.roster.lost.is_empty() && !is_for_a_loss {
            "its group is accepting a loss"
        } else {
            return Ok(());
        };
        Err(Refused::Later(reason.to_owned()))
    }

    /// A role from the network.
    pub(crate) fn role_of(&self, index: u32) -> Result<Role, Refused> {
        self.code().role(index).ok_or(Refused::Invalid("no such role"))
    }

    /// A file's state, if its header is intact and has been rebuilt.
    pub(super) fn state(&mut self, inode: InodeNumber, aid: &Aid) -> Served<FileState> {
        let state = self.store.state(inode)?;
        if self.missing().overlaps(bands::header(inode)) {
            return Err(Need::Header(inode).into());
        }
        match state {
            Some(state) => Ok(state),
            None if aid.is_last_try => Err(Refused::BadHeader(inode).into()),
            None => Err(Need::Header(inode).into()),
        }
    }

    /// Returns the file's state with this generation noted, unless a later one has shut it out.
    pub(super) fn admit(
        &mut self,
        inode: InodeNumber,
        generation: u64,
        rule: ShutOutBy,
        aid: &Aid,
    ) -> Served<FileState> {
        if generation < self.tombstones.least_generation(inode) {
            tracing::debug!(%inode, generation, "a lease is fenced by the removal of its file");
            return Err(Refused::Fenced(inode).into());
        }
        let state = self.state(inode, aid)?;
        let least_generation = match rule {
            ShutOutBy::AnyLaterLease => state.newest_generation,
            ShutOutBy::Fence => state.fenced_below,
        };
        if generation < least_generation {
            tracing::debug!(%inode, generation, least_generation, ?rule, "a lease is fenced");
            return Err(Refused::Fenced(inode).into());
        }
        Ok(FileState { newest_generation: state.newest_generation.max(generation), ..state })
    }

    /// Asks for those of some bands that are still to be rebuilt.
    pub(super) fn require_rebuilt(&self, inode: InodeNumber, runs: &[Range<u64>]) -> Served {
        let missing = self.missing();
        if missing.is_empty() {
            return Ok(());
        }
        let lacking = runs.iter().flat_map(|run| missing.within(bands::span(inode, run.clone())));
        let lacking: Runs = lacking.map(|span| bands::bands_in(inode, &span)).collect();
        if lacking.is_empty() { Ok(()) } else { Err(Need::Missing(inode, lacking).into()) }
    }

    /// Asks for the repair of the blocks in the `bad` bands, if there are any. On the last try it refuses instead.
    pub(super) fn require_sound(&self, inode: InodeNumber, bad: &[u64], aid: &Aid) -> Served {
        match bad.first() {
            None => Ok(()),
            Some(band) if aid.is_last_try => Err(self.bad_block(inode, *band).into()),
            Some(_) => Err(Need::Damaged(inode, runs_of(bad)).into()),
        }
    }

    pub(super) fn bad_block(&self, inode: InodeNumber, band: u64) -> Refused {
        let (part, blocks) = self.rotation(inode).blocks(self.role, &(band..band + 1));
        Refused::BadBlock(inode, part, blocks.start)
    }

    /// The bands under some bytes of one of this server's files, as the network gives them.
    pub(super) fn bands_under(
        &self,
        inode: InodeNumber,
        part: Part,
        offset: u64,
        length: u64,
    ) -> Result<Runs, Refused> {
        bands_of(self.rotation(inode), self.role, part, offset, length)
    }

    /// Refuses to grow by `bytes` if this server or its group is full.
    pub(super) fn require_space(&self, bytes: u64) -> Served {
        let is_full = bytes > 0 && (self.group_full || self.store.space().free_bytes == 0);
        if is_full { Err(Refused::NoSpace.into()) } else { Ok(()) }
    }
}

/// Joins bands, which are in order, into runs that each lie in one stripe.
pub(super) fn runs_of(bands: &[u64]) -> Runs {
    debug_assert!(bands.is_sorted(), "adjacent bands must be next to each other to form a run");
    let adjacent = bands.chunk_by(|one, next| one + 1 == *next);
    adjacent.flat_map(|run| bands::by_segment(run[0]..run[0] + run.len() as u64)).collect()
}

/// The bands under some bytes of a role's file. The range is from the network, and must be sane and not empty.
pub(super) fn bands_of(
    rotation: Rotation,
    role: Role,
    part: Part,
    offset: u64,
    length: u64,
) -> Result<Runs, Refused> {
    let complaint = "a range is empty or out of bounds";
    require(offset < OBJECT_BYTES && (1..=REQUEST_BLOCKS * BLOCK).contains(&length), complaint)?;
    let runs: Runs = rotation.bands(role, part, offset / BLOCK..(offset + length).div_ceil(BLOCK)).collect();
    require(runs.iter().all(|run| run.end <= FILE_BANDS), complaint)?;
    Ok(runs)
}

/// Runs of bands from the network, which must be sane, and all have a parity with one role.
pub(super) fn runs_from(rotation: Rotation, runs: &[BandRun], parity: Role) -> Result<Runs, Refused> {
    let is_sane = |run: &BandRun| {
        let fits = run.count > 0 && run.first % STRIPE_BANDS + u64::from(run.count) <= STRIPE_BANDS;
        fits && run.first < FILE_BANDS && rotation.has_parity(parity, bands::stripe_of(run.first))
    };
    require(runs.iter().all(is_sane), "a run of bands is empty, out of bounds, or another server's")?;
    require(runs.iter().map(|run| u64::from(run.count)).sum::<u64>() <= REQUEST_BLOCKS, "too many bands")?;
    Ok(runs.iter().copied().map(Range::from).collect())
}
